//! Gets from a frame to its caller's, by the tables that compilers write for that purpose.

use gimli::{
    BaseAddresses, CfaRule, CieOrFde, DebugFrame, EhFrame, LittleEndian, RegisterRule,
    UnwindContext, UnwindSection, X86_64,
};

use super::elf::{Elf, Reader};
use crate::protocol::stack::Stack;

#[derive(Clone, Copy)]
pub struct Registers {
    /// An address inside the frame's current instruction.
    pub instruction: u64,
    stack_pointer: u64,
    frame_pointer: Option<u64>,
}

/// Where a frame keeps its caller's registers.
#[derive(Clone, Copy)]
pub struct Rule {
    /// The caller's stack pointer lies `size` above the frame pointer, or else the stack pointer.
    uses_frame_pointer: bool,
    size: i64,
    /// These two places are relative to the caller's stack pointer.
    return_address: i64,
    saved_frame_pointer: Option<i64>,
}

pub struct Table {
    section: Section,
    bases: BaseAddresses,
    /// The first address of each function and the offset of its entry, in the order of addresses.
    functions: Vec<(u64, usize)>,
}

enum Section {
    Eh(EhFrame<Reader>),
    Debug(DebugFrame<Reader>),
}

impl Registers {
    pub fn of(stack: &Stack) -> Self {
        Self {
            instruction: stack.instruction,
            stack_pointer: stack.stack_pointer,
            frame_pointer: Some(stack.frame_pointer),
        }
    }
}

impl Rule {
    pub const FRAME_POINTER: Self = Self {
        uses_frame_pointer: true,
        size: 16,
        return_address: -8,
        saved_frame_pointer: Some(-16),
    };

    pub fn caller(self, own: Registers, stack: &Stack) -> Option<Registers> {
        let base = match self.uses_frame_pointer {
            true => own.frame_pointer?,
            false => own.stack_pointer,
        };
        let stack_pointer = base.checked_add_signed(self.size)?;
        let word = |place| {
            let address = stack_pointer.checked_add_signed(place)?;
            let index = stack.words.binary_search_by_key(&address, |word| word.0);
            Some(stack.words[index.ok()?].1)
        };
        (stack_pointer > own.stack_pointer).then_some(Registers {
            // A return address may already belong to the next line, or to the next function.
            instruction: word(self.return_address)?.checked_sub(1)?,
            stack_pointer,
            frame_pointer: self.saved_frame_pointer.map_or(own.frame_pointer, word),
        })
    }
}

impl Table {
    pub fn eh_frame(elf: &Elf) -> Option<Self> {
        let section = EhFrame::from(Reader::new(elf.section(".eh_frame")?, LittleEndian));
        let bases = BaseAddresses::default().set_eh_frame(elf.address_of(".eh_frame")?);
        Some(Self {
            functions: list_functions(&section, &bases),
            section: Section::Eh(section),
            bases,
        })
    }

    pub fn debug_frame(elf: &Elf) -> Option<Self> {
        let section = DebugFrame::from(Reader::new(elf.section(".debug_frame")?, LittleEndian));
        let bases = BaseAddresses::default();
        Some(Self {
            functions: list_functions(&section, &bases),
            section: Section::Debug(section),
            bases,
        })
    }

    pub fn rule(&self, address: u64) -> Option<Rule> {
        let after = self.functions.partition_point(|entry| entry.0 <= address);
        let (_, entry) = self.functions[after.checked_sub(1)?];
        match &self.section {
            Section::Eh(section) => self.rule_in(section, entry, address),
            Section::Debug(section) => self.rule_in(section, entry, address),
        }
    }

    /// A rule that is a DWARF expression, such as that of a signal's frame, is not followed.
    fn rule_in<S: UnwindSection<Reader>>(
        &self,
        section: &S,
        entry: usize,
        address: u64,
    ) -> Option<Rule> {
        let (bases, mut context) = (&self.bases, UnwindContext::new());
        let entry = section
            .fde_from_offset(bases, entry.into(), S::cie_from_offset)
            .ok()?;
        let row = entry
            .unwind_info_for_address(section, bases, &mut context, address)
            .ok()?;
        let place_of = |register| match row.register(register) {
            Some(RegisterRule::Offset(place)) => Some(place),
            _ => None,
        };
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else {
            return None;
        };
        matches!(register, X86_64::RBP | X86_64::RSP).then_some(Rule {
            uses_frame_pointer: register == X86_64::RBP,
            size: offset,
            return_address: place_of(X86_64::RA)?,
            saved_frame_pointer: place_of(X86_64::RBP),
        })
    }
}

fn list_functions<S: UnwindSection<Reader>>(
    section: &S,
    bases: &BaseAddresses,
) -> Vec<(u64, usize)> {
    let (mut entries, mut functions) = (section.entries(bases), Vec::new());
    while let Ok(Some(entry)) = entries.next() {
        if let CieOrFde::Fde(entry) = entry
            && let Ok(entry) = entry.parse(S::cie_from_offset)
        {
            functions.push((entry.initial_address(), entry.offset()));
        }
    }
    functions.sort_unstable();
    functions
}
