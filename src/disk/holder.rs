//! A note of who holds the disk, which a state file keeps. Its two words are the transport's own.

use std::sync::atomic::Ordering::SeqCst;

use super::Disk;

impl Disk {
    /// What [`Self::set_holder`] was last given, even by an earlier process, or else zeros.
    pub fn holder(&self) -> [u32; 2] {
        let words = self.volume.holder();
        words.map_or([0, 0], |words| words.map(|word| word.load(SeqCst)))
    }

    /// The second word adds to the first, so a kill never leaves it beside another's first.
    pub fn set_holder(&self, holder: [u32; 2]) {
        if let Some([first, second]) = self.volume.holder() {
            if first.load(SeqCst) != holder[0] {
                second.store(0, SeqCst);
                first.store(holder[0], SeqCst);
            }
            second.store(holder[1], SeqCst);
        }
    }
}
