//! A disk with a page cache, which fails as real ones do.
//!
//! The journal must survive all that happens here. It cannot survive a disk that reports a sync as done and
//! then loses the data, so that does not happen here.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;

use fastrand::Rng;

use crate::disk::Disk;

/// Written whole or not at all. Smaller than a real one, so that a small frame can have holes.
const SECTOR_BYTES: usize = 128;
/// After the planned fault, this many more can strike, so that repair and recovery get their share.
const LATER_FAULTS: u32 = 2;

/// What becomes of an operation that reports an error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    Lost,
    Torn,
    Stored,
}

/// What comes with the error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Aftermath {
    Nothing,
    Kill,
    PowerCut,
}

pub(super) const FAULTS: [Fault; 3] = [Fault::Lost, Fault::Torn, Fault::Stored];
pub(super) const AFTERMATHS: [Aftermath; 3] = [Aftermath::Nothing, Aftermath::Kill, Aftermath::PowerCut];

#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    pub(super) operation: u64,
    pub(super) fault: Fault,
    pub(super) aftermath: Aftermath,
}

#[derive(Clone)]
pub(super) struct FakeDisk(pub(super) Rc<RefCell<Machine>>);

pub(super) struct Machine {
    random: Rng,
    pub(super) plan: Option<Plan>,
    later_faults: u32,
    pub(super) operations: u64,
    /// Every operation fails until the restart.
    pub(super) down: Option<Aftermath>,
    files: Vec<File>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// All that was ever handed over, which a reader might have seen.
    pub(super) written: Vec<Vec<u8>>,
    pub(super) cut_off: Vec<Vec<u8>>,
}

#[derive(Default)]
struct File {
    cached: Vec<u8>,
    durable: Vec<u8>,
    dirty_sectors: BTreeSet<usize>,
}

impl FakeDisk {
    pub(super) fn new(seed: u64, plan: Option<Plan>) -> Self {
        Self(Rc::new(RefCell::new(Machine {
            random: Rng::with_seed(seed),
            plan,
            later_faults: LATER_FAULTS,
            operations: 0,
            down: None,
            files: Vec::new(),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            written: Vec::new(),
            cut_off: Vec::new(),
        })))
    }

    /// Runs one operation. `change` is told how it fares; `Stored` is also the normal case.
    fn operate(&self, change: impl FnOnce(&mut Machine, Fault) -> io::Result<()>) -> io::Result<()> {
        let machine = &mut *self.0.borrow_mut();
        if machine.down.is_some() {
            return Err(io::Error::other("the process is dead"));
        }
        let Some((fault, aftermath)) = machine.next_fault() else { return change(machine, Fault::Stored) };
        machine.down = Some(aftermath).filter(|&it| it != Aftermath::Nothing);
        change(machine, fault).and(Err(io::Error::other("a planned fault")))
    }

    /// For operations that cannot be torn.
    fn operate_atomically(&self, change: impl FnOnce(&mut Machine) -> io::Result<()>) -> io::Result<()> {
        self.operate(|machine, fault| if machine.lands(fault) { change(machine) } else { Ok(()) })
    }
}

impl Machine {
    pub(super) fn restart(&mut self) {
        if self.down.take() != Some(Aftermath::PowerCut) {
            return;
        }
        for file in &mut self.files {
            let lengths = [file.durable.len(), file.cached.len()];
            let between = self.random.usize(lengths[0].min(lengths[1])..=lengths[0].max(lengths[1]));
            file.write_back(|| self.random.bool());
            file.durable.resize(self.random.choice([lengths[0], lengths[1], between]).unwrap(), 0);
            file.cached = file.durable.clone();
        }
        self.sync_names(Fault::Torn);
        self.names = self.durable_names.clone();
    }

    fn next_fault(&mut self) -> Option<(Fault, Aftermath)> {
        self.operations += 1;
        let plan = self.plan?;
        if self.operations == plan.operation + 1 {
            return Some((plan.fault, plan.aftermath));
        }
        if self.operations <= plan.operation || self.later_faults == 0 || self.random.u8(..8) > 0 {
            return None;
        }
        self.later_faults -= 1;
        self.random.choice(FAULTS).zip(self.random.choice(AFTERMATHS))
    }

    fn lands(&mut self, fault: Fault) -> bool {
        fault == Fault::Stored || fault == Fault::Torn && self.random.bool()
    }

    /// Each changed name reaches the disk or not, in no order.
    fn sync_names(&mut self, fault: Fault) {
        let names: BTreeSet<_> = self.names.keys().chain(self.durable_names.keys()).cloned().collect();
        for name in names {
            match (self.lands(fault), self.names.get(&name)) {
                (true, Some(&file)) => self.durable_names.insert(name, file),
                (true, None) => self.durable_names.remove(&name),
                (false, _) => None,
            };
        }
    }

    fn index(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl File {
    /// Like Linux, this marks sectors clean even if they did not land, so that another sync does not help.
    fn write_back(&mut self, mut lands: impl FnMut() -> bool) {
        self.durable.resize(self.durable.len().max(self.cached.len()), 0);
        for sector in std::mem::take(&mut self.dirty_sectors) {
            let bytes = sector * SECTOR_BYTES..self.cached.len().min((sector + 1) * SECTOR_BYTES);
            if !bytes.is_empty() && lands() {
                self.durable[bytes.clone()].copy_from_slice(&self.cached[bytes]);
            }
        }
    }
}

impl Disk for FakeDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.borrow().names.keys().cloned().collect())
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let machine = self.0.borrow();
        Ok(machine.files[machine.index(name)?].cached.clone())
    }

    fn write_at(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.operate(|machine, fault| {
            machine.written.push(bytes.to_vec());
            let length = match fault {
                Fault::Lost => return Ok(()),
                Fault::Torn => machine.random.usize(..bytes.len()),
                Fault::Stored => bytes.len(),
            };
            let (index, start, end) = (machine.index(name)?, offset as usize, offset as usize + length);
            let file = &mut machine.files[index];
            file.cached.resize(file.cached.len().max(end), 0);
            file.cached[start..end].copy_from_slice(&bytes[..length]);
            file.dirty_sectors.extend(start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES));
            Ok(())
        })
    }

    fn truncate(&mut self, name: &str, length: u64) -> io::Result<()> {
        self.operate_atomically(|machine| {
            let index = machine.index(name)?;
            machine.cut_off.push(machine.files[index].cached.split_off(length as usize));
            Ok(())
        })
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.operate(|machine, fault| {
            let index = machine.index(name)?;
            let mut file = std::mem::take(&mut machine.files[index]);
            // A process that dies before its sync leaves its pages dirty.
            if fault != Fault::Lost || machine.down.is_none() || machine.random.bool() {
                file.write_back(|| machine.lands(fault));
            }
            if machine.lands(fault) {
                file.durable.truncate(file.cached.len());
            } else if file.dirty_sectors.is_empty() && machine.random.u8(..4) == 0 {
                // The clean pages are evicted, and what was lost stops reading back.
                file.cached = file.durable[..file.cached.len()].to_vec();
            }
            machine.files[index] = file;
            Ok(())
        })
    }

    fn write_new(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.operate_atomically(|machine| {
            machine.names.insert(name.to_owned(), machine.files.len());
            machine.files.push(File::default());
            Ok(())
        })?;
        self.write_at(name, 0, bytes)?;
        self.sync(name)
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.operate_atomically(|machine| {
            machine.names.insert(to.to_owned(), machine.index(from)?);
            machine.names.remove(from);
            Ok(())
        })
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.operate_atomically(|machine| {
            machine.names.remove(name).map(drop).ok_or(io::ErrorKind::NotFound.into())
        })
    }

    fn sync_dir(&mut self) -> io::Result<()> {
        self.operate(|machine, fault| {
            machine.sync_names(fault);
            Ok(())
        })
    }

    fn confirm(&mut self, name: &str, length: u64) -> io::Result<()> {
        let machine = self.0.borrow();
        assert!(machine.files[machine.index(name)?].cached.len() as u64 >= length, "{name} is too short");
        Ok(())
    }

    fn reattach(&mut self, _: &str) -> io::Result<()> {
        Ok(())
    }
}
