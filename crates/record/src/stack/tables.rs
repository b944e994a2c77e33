//! Finds the unwind table of a function: its entry (FDE) in a module's `.eh_frame`.

use core::ops::Range;

use gimli::{
    BaseAddresses, EhFrame, EhFrameHdr, EhFrameOffset, EndianSlice, FrameDescriptionEntry,
    NativeEndian, UnwindSection, Vendor,
};

use super::memory::WORD;
use super::modules::Module;

pub(super) type Bytes<'a> = EndianSlice<'a, NativeEndian>;
pub(super) type Entry<'a> = FrameDescriptionEntry<Bytes<'a>>;

/// A module's `.eh_frame`. gimli checks every read against its end.
pub(super) struct Tables<'a> {
    bytes: &'a [u8],
    pub section: EhFrame<Bytes<'a>>,
    pub bases: BaseAddresses,
}

impl<'a> Tables<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let mut section = EhFrame::new(bytes, NativeEndian);
        section.set_vendor(if cfg!(target_arch = "aarch64") {
            Vendor::AArch64
        } else {
            Vendor::Default
        });
        Self {
            bytes,
            section,
            bases: BaseAddresses::default().set_eh_frame(bytes.as_ptr().addr() as u64),
        }
    }

    /// Looks `address` up in the `.eh_frame_hdr` at `index`. Returns the module's tables, and the
    /// offsets at which the entry for `address` may start.
    pub fn search_index(
        module: Module,
        index: usize,
        address: usize,
    ) -> Option<(Self, Range<usize>)> {
        let bases = BaseAddresses::default().set_eh_frame_hdr(index as u64);
        let index = EhFrameHdr::new(module.bytes_from(index)?, NativeEndian);
        let index = index.parse(&bases, WORD as u8).ok()?;
        let start = index.eh_frame_ptr().direct().ok()? as usize;
        let tables = Self::new(module.bytes_from(start)?);
        // A linker that cannot sort the entries leaves the index empty.
        let Some(sorted) = index.table() else { return Some((tables, 0..usize::MAX)) };
        let entry = sorted.lookup(address as u64, &bases).ok()?.direct().ok()? as usize;
        let offset = entry.checked_sub(start)?;
        Some((tables, offset..offset.saturating_add(1)))
    }

    /// The functions' entries that start at these offsets. An entry starts at the first.
    pub fn entries(&self, offsets: Range<usize>) -> impl Iterator<Item = Entry<'a>> {
        let next = |&offset: &usize| {
            let length = u32::from_ne_bytes(*self.bytes.get(offset..)?.first_chunk()?);
            (length != 0).then_some(offset + size_of::<u32>() + length as usize)
        };
        core::iter::successors(Some(offsets.start), next)
            .take_while(move |&offset| offset < offsets.end)
            .filter_map(|offset| self.entry_at(offset))
    }

    #[inline(never)]
    fn entry_at(&self, offset: usize) -> Option<Entry<'a>> {
        self.section
            .fde_from_offset(&self.bases, EhFrameOffset(offset), EhFrame::cie_from_offset)
            .ok()
    }
}
