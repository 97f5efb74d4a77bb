//! Writing a qcow2 image of version 3, from front to back.
//!
//! After the header comes the data, with each L2 table behind its own. The L1 table and the
//! refcounts end the file. Only the header must know what comes later: a file gets it last, and a
//! stream gets it from a rehearsal that writes nothing.

use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use zerocopy::{FromZeros, IntoBytes};

use super::header::{BACKING_FORMAT, Fields, MAGIC, USUAL_REFCOUNT_ORDER};
use super::layout::{Layout, too_large};
use super::{COPIED, MAX_BACKING_NAME, READS_AS_ZEROS};
use crate::disk::Change;
use crate::image::CHUNK_SIZE;
use crate::image::export::{Output, Overlay};
use crate::image::source::Source;
use crate::util::is_zeros;

type Progress<'a> = &'a mut dyn FnMut(u64) -> io::Result<()>;

pub fn write(
    source: &impl Source,
    overlay: Option<&Overlay>,
    output: &mut Output,
    progress: Progress,
) -> io::Result<()> {
    let mut header = NewHeader::new(overlay)?;
    let layout = match overlay {
        None => Layout::for_whole_disk(source.size())?,
        Some(overlay) => {
            Layout::for_changes(source.size(), &overlay.changes, header.bytes().len() as u64)?
        }
    };
    let mut write_body = |output: &mut Output, header: &mut NewHeader| {
        output.skip_to(layout.cluster_size(), |_| Ok(()))?;
        let mut writer = Writer {
            source,
            layout,
            marks_zeros: overlay.is_some(),
            output,
            progress,
            buffer: vec![0; CHUNK_SIZE],
            next_cluster: 0,
            l2_table: None,
            l1_entries: Vec::new(),
        };
        match overlay {
            Some(overlay) => overlay
                .changes
                .iter()
                .try_for_each(|change| writer.add(change))?,
            None => writer.add_all_data()?,
        }
        writer.finish(&mut header.fields)
    };
    if output.is_stream() {
        let mut rehearsal = Output::nowhere();
        write_body(&mut rehearsal, &mut header)?;
        output.reserve(rehearsal.position())?;
        output.write(&header.bytes())?;
        write_body(output, &mut header)
    } else {
        write_body(output, &mut header)?;
        output.rewrite_start(&header.bytes())
    }
}

struct NewHeader {
    fields: Fields,
    /// The extensions, and then the backing file's name.
    rest: Vec<u8>,
}

impl NewHeader {
    fn new(overlay: Option<&Overlay>) -> io::Result<Self> {
        let mut fields = Fields::new_zeroed();
        fields.magic = MAGIC;
        fields.version.set(3);
        fields.refcount_order.set(USUAL_REFCOUNT_ORDER);
        fields.header_len.set(size_of::<Fields>() as u32);
        let mut rest = Vec::new();
        if let Some(overlay) = overlay {
            let name = overlay.backing_name.as_os_str().as_bytes();
            if name.is_empty() || name.len() > MAX_BACKING_NAME || name.contains(&0) {
                return Err(io::Error::other(format!(
                    "the name of a backing file has 1 to {MAX_BACKING_NAME} bytes, and no NUL"
                )));
            }
            let format = overlay.backing_format.name();
            rest.extend(BACKING_FORMAT.to_be_bytes());
            rest.extend((format.len() as u32).to_be_bytes());
            rest.extend(format.bytes());
            // Padding, and an extension of zeros that ends the list.
            rest.resize(rest.len().next_multiple_of(8) + 8, 0);
            let offset = size_of::<Fields>() + rest.len();
            fields.backing_name_offset.set(offset as u64);
            fields.backing_name_len.set(name.len() as u32);
            rest.extend(name);
        }
        Ok(Self { fields, rest })
    }

    fn bytes(&self) -> Vec<u8> {
        [self.fields.as_bytes(), &self.rest].concat()
    }
}

struct Writer<'a, 'file, S> {
    source: &'a S,
    layout: Layout,
    /// Without a backing file, a cluster of zeros needs no entry at all.
    marks_zeros: bool,
    output: &'a mut Output<'file>,
    progress: Progress<'a>,
    buffer: Vec<u8>,
    /// The clusters of the disk before this one are done.
    next_cluster: u64,
    /// The table that is being filled, and its index in the L1 table.
    l2_table: Option<(u64, Vec<u8>)>,
    /// The index and offset of each table that has been written.
    l1_entries: Vec<(u64, u64)>,
}

impl<S: Source> Writer<'_, '_, S> {
    fn add_all_data(&mut self) -> io::Result<()> {
        let size = self.layout.disk_size;
        while let offset = self.next_cluster << self.layout.cluster_bits
            && offset < size
            && let Some(data) = self.source.next_data(offset)
            && data.start < size
        {
            let range = data.start..data.end.min(size);
            self.copy(self.layout.clusters_around(&range))?;
        }
        Ok(())
    }

    fn add(&mut self, change: &Change) -> io::Result<()> {
        let around = self.layout.clusters_around(&change.range);
        let zeros = self.layout.zero_clusters(change);
        self.copy(around.start..zeros.start)?;
        for cluster in zeros.start.max(self.next_cluster)..zeros.end {
            self.set_entry(cluster, READS_AS_ZEROS)?;
        }
        self.next_cluster = self.next_cluster.max(zeros.end);
        self.copy(zeros.end..around.end)
    }

    /// Reads and writes those of the `clusters` that are not done yet.
    fn copy(&mut self, clusters: Range<u64>) -> io::Result<()> {
        let (bits, in_table) = (self.layout.cluster_bits, self.layout.l2_entries());
        let mut buffer = std::mem::take(&mut self.buffer);
        self.next_cluster = self.next_cluster.max(clusters.start);
        while self.next_cluster < clusters.end {
            let first = self.next_cluster;
            let end = clusters.end.min((first + 1).next_multiple_of(in_table));
            self.next_cluster = end.min(first + (CHUNK_SIZE as u64 >> bits));
            let chunk = &mut buffer[..((self.next_cluster - first) << bits) as usize];
            let offset = first << bits;
            let on_disk = (self.layout.disk_size - offset).min(chunk.len() as u64);
            self.source
                .read_at(offset, &mut chunk[..on_disk as usize])?;
            chunk[on_disk as usize..].fill(0);
            self.store(first, chunk)?;
            (self.progress)(offset + on_disk)?;
        }
        self.buffer = buffer;
        Ok(())
    }

    /// Writes a `chunk` of clusters that share an L2 table, with one call for each run of data.
    fn store(&mut self, first: u64, chunk: &[u8]) -> io::Result<()> {
        let size = self.layout.cluster_size() as usize;
        let are_zeros: Vec<bool> = chunk.chunks(size).map(is_zeros).collect();
        let mut done = 0;
        for run in are_zeros.chunk_by(bool::eq) {
            let clusters = first + done as u64..first + (done + run.len()) as u64;
            if !run[0] {
                self.table_of(clusters.start)?;
                let offsets = (self.output.position()..).step_by(size);
                for (cluster, offset) in clusters.zip(offsets) {
                    self.set_entry(cluster, offset | COPIED)?;
                }
                self.output
                    .write(&chunk[done * size..][..run.len() * size])?;
            } else if self.marks_zeros {
                for cluster in clusters {
                    self.set_entry(cluster, READS_AS_ZEROS)?;
                }
            }
            done += run.len();
        }
        Ok(())
    }

    fn set_entry(&mut self, cluster: u64, entry: u64) -> io::Result<()> {
        let position = (cluster % self.layout.l2_entries()) as usize * 8;
        self.table_of(cluster)?[position..][..8].copy_from_slice(&entry.to_be_bytes());
        Ok(())
    }

    /// The L2 table for `cluster`. If that is a new one, the one before it is written out.
    fn table_of(&mut self, cluster: u64) -> io::Result<&mut [u8]> {
        let index = cluster / self.layout.l2_entries();
        if self
            .l2_table
            .as_ref()
            .is_some_and(|(open, _)| *open != index)
        {
            self.write_l2_table()?;
            (self.progress)(cluster << self.layout.cluster_bits)?;
        }
        let empty = || (index, vec![0; self.layout.cluster_size() as usize]);
        Ok(&mut self.l2_table.get_or_insert_with(empty).1)
    }

    fn write_l2_table(&mut self) -> io::Result<()> {
        if let Some((index, table)) = self.l2_table.take() {
            self.l1_entries.push((index, self.output.position()));
            self.output.write(&table)?;
        }
        Ok(())
    }

    /// Writes the remaining tables, and notes in `fields` where they are.
    fn finish(mut self, fields: &mut Fields) -> io::Result<()> {
        self.write_l2_table()?;
        let (layout, output) = (self.layout, self.output);
        let size = layout.cluster_size();
        let l1_offset = output.position();
        let tail = layout.tail(l1_offset / size).ok_or_else(too_large)?;
        let table_offset = l1_offset + tail.l1_table * size;
        let blocks_offset = table_offset + tail.refcount_table * size;
        let end = blocks_offset + tail.refcount_blocks * size;

        for run in self.l1_entries.chunk_by(|one, next| one.0 + 1 == next.0) {
            output.skip_to(l1_offset + run[0].0 * 8, |_| Ok(()))?;
            output.write(&table_bytes(run.iter().map(|(_, offset)| offset | COPIED)))?;
        }
        output.skip_to(table_offset, |_| Ok(()))?;
        output.write(&table_bytes((blocks_offset..end).step_by(size as usize)))?;
        output.skip_to(blocks_offset, |_| Ok(()))?;
        // Every cluster of the file is used once.
        let full_block = 1u16.to_be_bytes().repeat(size as usize / 2);
        let counts_end = blocks_offset + end / size * 2;
        while output.position() < counts_end {
            output.write(&full_block[..(counts_end - output.position()).min(size) as usize])?;
        }
        output.skip_to(end, |_| Ok(()))?;

        fields.cluster_bits.set(layout.cluster_bits);
        fields.size.set(layout.disk_size);
        fields.l1_entries.set(layout.l1_entries() as u32);
        fields.l1_offset.set(l1_offset);
        fields.refcount_table_offset.set(table_offset);
        fields
            .refcount_table_clusters
            .set(tail.refcount_table as u32);
        Ok(())
    }
}

fn table_bytes(entries: impl Iterator<Item = u64>) -> Vec<u8> {
    entries.flat_map(u64::to_be_bytes).collect()
}
