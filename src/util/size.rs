//! Sizes as people read them.

/// The prefixes of 2^10, 2^20 and so on.
pub const SIZE_PREFIXES: [char; 6] = ['K', 'M', 'G', 'T', 'P', 'E'];

/// Writes bytes with at most two decimals: `512 B`, `1 GiB`, `1.5 MiB`.
pub fn format_size(bytes: u64) -> String {
    let power = bytes.checked_ilog(1024).unwrap_or(0);
    let Some(index) = power.checked_sub(1) else {
        return format!("{bytes} B");
    };
    let number = format!("{:.2}", bytes as f64 / 1024_f64.powi(power as i32));
    let number = number.trim_end_matches('0').trim_end_matches('.');
    format!("{number} {}iB", SIZE_PREFIXES[index as usize])
}
