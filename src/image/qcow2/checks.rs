//! Finding, ahead of any read, files that are cut short and files made to waste time.

use std::ops::Range;

use super::{Place, Qcow2};
use crate::image::error::{Error, Problem};
use crate::util::is_zeros;

impl Qcow2 {
    /// With this, a walk over all the tables takes no longer than reading the file.
    pub(super) fn check_tables_differ(&self) -> Result<(), Error> {
        let mut offsets: Vec<u64> = self.l2_tables.iter().map(|&(_, table)| table).collect();
        offsets.sort_unstable();
        if offsets.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(self.file.damaged("it uses one L2 table many times"));
        }
        Ok(())
    }

    /// Refuses a download that stopped early, at the cost of reading one table.
    ///
    /// Files grow at their end, so the last L2 table in the file nearly always names the last
    /// data. An entry that points past the end, to a cluster that the refcounts do not know, is
    /// damage of that entry only. It fails the reads that need it, as does a cut not seen here.
    pub(super) fn check_end(&self) -> Result<(), Error> {
        let Some(&(index, table)) = self.l2_tables.iter().max_by_key(|&&(_, table)| table) else {
            return Ok(());
        };
        if self.is_counted(table) {
            self.file.check_present(table, self.header.cluster_size())?;
        }
        let file = self.data_file();
        for (place, len) in self.places(index) {
            match place {
                Place::Stored(offset)
                    if offset + len > file.len()
                        && (self.external_data.is_some() || self.is_counted(offset + len - 1)) =>
                {
                    return Err(file.cut_short(offset + len));
                }
                Place::Compressed(cluster, _) if cluster.offset + cluster.len > file.len() => {
                    if self.is_counted(cluster.offset)
                        && let Err(error) = self.decompressed(cluster)
                        && matches!(error.problem(), Problem::CutShort { .. })
                    {
                        return Err(error);
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Whether the cluster at `offset` of the file is in use, or its refcount is itself missing.
    fn is_counted(&self, offset: u64) -> bool {
        let fields = &self.header.fields;
        let (cluster_size, bits) = (self.header.cluster_size(), 1 << fields.refcount_order.get());
        let in_each_block = cluster_size * 8 / bits;
        let cluster = offset / cluster_size;
        let in_table = cluster / in_each_block * 8;
        if in_table >= u64::from(fields.refcount_table_clusters.get()) * cluster_size {
            return false;
        }
        let at = fields.refcount_table_offset.get().saturating_add(in_table);
        let Ok(entry) = self.file.bytes(at, 8) else {
            return true;
        };
        let block = super::entries(&entry).next().unwrap_or(0) & !511;
        // Refcounts of less than a byte are taken with their neighbours, which is near enough.
        let at = block.saturating_add(cluster % in_each_block * bits / 8);
        let is_zero = |count: Vec<u8>| is_zeros(&count);
        block != 0 && !self.file.bytes(at, bits.div_ceil(8)).is_ok_and(is_zero)
    }

    /// Refuses a file whose entries point to the same clusters over and over. Reading all of such
    /// a disk could take days, where a sound file stores each cluster once. Reads every table.
    pub fn check_clusters_differ(&self) -> Result<(), Error> {
        let mut budget = self.data_file().len().saturating_mul(4);
        for &(index, _) in &self.l2_tables {
            for (place, len) in self.places(index) {
                let cost = match place {
                    Place::Stored(offset) if offset < self.data_file().len() => len,
                    // It may share a sector with a neighbour at each end.
                    Place::Compressed(cluster, _) => cluster.len.saturating_sub(1024).max(1),
                    _ => 0,
                };
                let repeats = || self.file.damaged("it uses the same clusters many times");
                budget = budget.checked_sub(cost).ok_or_else(repeats)?;
            }
        }
        Ok(())
    }

    /// The places and lengths in the L2 table of an L1 `index`, without the damaged ones.
    fn places(&self, index: u64) -> impl Iterator<Item = (Place, u64)> {
        let Range { mut start, end } = self.reach(index);
        std::iter::from_fn(move || {
            while start < end {
                match self.locate(start, end - start) {
                    Ok((place, len)) => {
                        start += len;
                        return Some((place, len));
                    }
                    Err(error) if matches!(error.problem(), Problem::Damaged(_)) => {
                        start = (start + 1).next_multiple_of(self.header.cluster_size());
                    }
                    Err(_) => break,
                }
            }
            None
        })
    }

    fn reach(&self, index: u64) -> Range<u64> {
        let bits = self.header.l2_reach_bits();
        index << bits..self.header.size().min((index + 1) << bits)
    }
}
