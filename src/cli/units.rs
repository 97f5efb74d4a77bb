//! Sizes, durations and other quantities: read as people type them, written as people read them.
//!
//! Sizes are always binary (`1GB` is 2^30 bytes) and are computed in integers, so no digit is lost
//! on the way to an exbibyte. Text that could mean two things is refused with the reason.

use std::ops::Range;
use std::time::Duration;

use crate::util::SIZE_PREFIXES;
pub use crate::util::format_size;

/// Reads `1G`, `1g`, `1GiB`, `1 GB`, `1.5G`, `4096` or `0x1000` as bytes. A fraction of a byte is
/// dropped.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    if let Some(digits) = text.strip_prefix("0x") {
        return u64::from_str_radix(digits, 16)
            .map_err(|_| "expected up to 16 hexadecimal digits after 0x".into());
    }
    let (number, unit) = Decimal::split(text, "a size such as 512M, 1.5G or 4096")?;
    let factor = size_factor(unit)
        .ok_or_else(|| format!("unknown unit {unit:?}: use K, M, G, T, P or E, or plain bytes"))?;
    if factor == 1 && number.has_fraction() {
        return Err("a fraction needs a unit, as in 1.5G".into());
    }
    number
        .times(factor)
        .ok_or_else(|| "too large: sizes end below 16E".into())
}

fn size_factor(unit: &str) -> Option<u64> {
    let unit = unit.to_ascii_uppercase();
    if matches!(unit.as_str(), "" | "B" | "BYTE" | "BYTES") {
        return Some(1);
    }
    let power = SIZE_PREFIXES
        .iter()
        .position(|&prefix| matches!(unit.strip_prefix(prefix), Some("" | "B" | "I" | "IB")))?;
    Some(1 << (10 * (power + 1)))
}

/// Reads `10M` or `10MiB/s` as bytes a second.
pub fn parse_bandwidth(text: &str) -> Result<u64, String> {
    let text = text.trim();
    match parse_size(text.strip_suffix("/s").unwrap_or(text))? {
        0 => Err("the limit must be above 0".into()),
        bytes => Ok(bytes),
    }
}

/// Reads `START..END` (END excluded), `START-END` or `START+LENGTH` as bytes of a disk.
pub fn parse_range(text: &str) -> Result<Range<u64>, String> {
    let range = if let Some((start, length)) = text.split_once('+') {
        let start = parse_size(start)?;
        let end = start.checked_add(parse_size(length)?);
        start..end.ok_or("the range ends past 16E")?
    } else if let Some((start, end)) = text.split_once("..").or_else(|| text.split_once('-')) {
        parse_size(start)?..parse_size(end)?
    } else {
        return Err("expected START..END or START+LENGTH in bytes, such as 1M..2M or 1M+4K".into());
    };
    if range.is_empty() {
        return Err("the range is empty: its end is excluded and must lie after its start".into());
    }
    Ok(range)
}

/// Reads `50us`, `1.5ms`, `2 s`, `1m30s` or `0`. Any other bare number is ambiguous.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const EXPECTED: &str = "a duration such as 50us, 10ms or 1.5s";
    // Keyboards give either the micro sign or the Greek letter.
    let text = text.trim().to_lowercase().replace(['µ', 'μ'], "u");
    let (number, unit) = Decimal::split(&text, EXPECTED)?;
    match unit {
        "" if number.digits == 0 => Ok(Duration::ZERO),
        "" => Err(format!("give a unit: {text}us, {text}ms or {text}s")),
        _ => humantime::parse_duration(&text).map_err(|_| format!("expected {EXPECTED}")),
    }
}

/// Reads `0.25` or `25%`.
pub fn parse_probability(text: &str) -> Result<f64, String> {
    let text = text.trim();
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |n| (n, 100.0));
    let probability = number.trim().parse::<f64>().map(|number| number / whole);
    probability
        .ok()
        .filter(|probability| (0.0..=1.0).contains(probability))
        .ok_or_else(|| "expected a probability from 0 to 1, or a percentage such as 5%".into())
}

/// An exact decimal number: `digits / scale`.
struct Decimal {
    digits: u128,
    scale: u128,
}

impl Decimal {
    /// Splits text into its leading number and the rest. `expected` describes good input.
    fn split<'a>(text: &'a str, expected: &str) -> Result<(Self, &'a str), String> {
        let end = text.find(|c: char| !c.is_ascii_digit() && !matches!(c, '.' | ',' | '_'));
        let (number, unit) = text.split_at(end.unwrap_or(text.len()));
        if number.contains(',') {
            return Err(
                "a comma is ambiguous: write 1.5 for a fraction, 1500 for thousands".into(),
            );
        }
        let number = number.replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        let digits = format!("{whole}{fraction}").parse().ok();
        let scale = 10_u128.checked_pow(fraction.len() as u32);
        let (digits, scale) = digits
            .zip(scale)
            .ok_or_else(|| format!("expected {expected}"))?;
        Ok((Self { digits, scale }, unit.trim_start()))
    }

    fn has_fraction(&self) -> bool {
        !self.digits.is_multiple_of(self.scale)
    }

    fn times(&self, factor: u64) -> Option<u64> {
        u64::try_from(self.digits.checked_mul(factor.into())? / self.scale).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_in_every_spelling() {
        for text in [
            "1G",
            "1g",
            "1GiB",
            "1GB",
            "1Gi",
            " 1 gb ",
            "1024M",
            "0x40000000",
        ] {
            assert_eq!(parse_size(text), Ok(1 << 30), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        assert_eq!(parse_size(".5k"), Ok(512));
        assert_eq!(parse_size("1E"), Ok(1 << 60));
        assert_eq!(parse_size("1_000"), Ok(1000));
        assert_eq!(parse_size("18446744073709551615"), Ok(u64::MAX));
    }

    #[test]
    fn bad_sizes_name_their_cause() {
        for (text, cause) in [
            ("", "expected a size"),
            ("-1G", "expected a size"),
            ("1.2.3G", "expected a size"),
            ("1,5G", "comma"),
            ("1.5", "needs a unit"),
            ("1e9", "unknown unit"),
            ("16E", "too large"),
        ] {
            assert!(parse_size(text).unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        for text in ["50us", "50µs", "50μs", "50 US", "0.05ms"] {
            assert_eq!(
                parse_duration(text),
                Ok(Duration::from_micros(50)),
                "{text}"
            );
        }
        assert_eq!(parse_duration("1m30s"), Ok(Duration::from_secs(90)));
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
        assert!(parse_duration("50").unwrap_err().contains("50us"));
    }

    #[test]
    fn ranges_rates_and_probabilities() {
        for text in ["1K..3K", "1K-3K", "1K+2K"] {
            assert_eq!(parse_range(text), Ok(1024..3072));
        }
        assert!(parse_range("3K..1K").unwrap_err().contains("empty"));
        assert!(parse_range("15E+15E").unwrap_err().contains("past"));
        assert_eq!(parse_bandwidth("10MiB/s"), Ok(10 << 20));
        assert_eq!(parse_probability("25%"), Ok(0.25));
        assert!(parse_probability("25").is_err());
        assert!(parse_probability("NaN").is_err());
    }

    #[test]
    fn sizes_are_written_briefly() {
        let written = [0, 1023, 1536, 100 << 20, 1 << 60].map(format_size);
        assert_eq!(written, ["0 B", "1023 B", "1.5 KiB", "100 MiB", "1 EiB"]);
    }
}
