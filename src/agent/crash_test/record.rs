//! Runs the workload once under a timing, and acts at each of its stops.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use super::added_syncs::AddedSyncs;
use super::decode::Decoded;
use super::full_disk::{ENOSPC, FullDisk};
use super::mirror::Mirror;
use super::paths::{Namer, link_to};
use super::requests::{IO_SUBMIT, IO_URING_ENTER, IO_URING_REGISTER, IO_URING_SETUP, Requests};
use super::service::{self, Ending};
use super::stack::Stacks;
use super::stores::{Store, Stores};
use super::supervise::Supervisor;
use super::syscalls::FSYNC;
use super::teller::Teller;
use super::thread::Thread;
use super::timing::Disturber;
use super::tracer::{self, Stop};
use super::untouched::Untouched;
use crate::port::Sender;
use crate::protocol::Question;
use crate::protocol::shapes::OUTPUT_SHAPE;
use crate::protocol::steps::{Findings, RunPlan, Setting};
use crate::protocol::trace::{END_MARK, STORE, Timing};
use crate::questions::Questions;
use crate::sys::{self, Pid, Syscall};

struct Recorder<'a> {
    plan: &'a RunPlan,
    setting: &'a Setting,
    teller: Teller<'a>,
    namer: Namer,
    under_way: HashMap<Pid, Decoded>,
    /// The threads that wait to begin a call, because another's must run alone.
    waiting: VecDeque<(Pid, Syscall)>,
    /// The threads that are setting up an io_uring.
    setting_up: HashSet<Pid>,
    /// The name and the id of each thread's process.
    processes: HashMap<Pid, (String, Pid)>,
    stacks: Option<Stacks>,
    /// These two are there if the model or a fix needs them.
    stores: Option<Stores>,
    requests: Option<Requests>,
    added_syncs: Option<AddedSyncs<'a>>,
    full_disk: FullDisk,
    calls_until_kill: Option<u64>,
}

pub fn run(
    plan: &RunPlan,
    setting: &Setting,
    untouched: &Untouched,
    host: &Sender,
    questions: &Questions,
) -> io::Result<Findings> {
    let (folder, is_model) = (&setting.folder, plan.timing == Timing::Model);
    let disturber = Disturber::new(plan.timing.clone(), setting, plan.has_unseen_calls)?;
    let mirror = is_model.then(|| Mirror::new(folder, setting.filesystem == "btrfs", host));
    let waits_for_store = plan.syncs.iter().any(|sync| sync.before.starts_with(STORE));
    let mut recorder = Recorder {
        plan,
        setting,
        teller: Teller::new(questions, disturber, mirror.transpose()?),
        namer: Namer::new(folder)?,
        under_way: HashMap::new(),
        waiting: VecDeque::new(),
        setting_up: HashSet::new(),
        processes: HashMap::new(),
        stacks: plan.wants_stacks.then(Stacks::default),
        stores: (is_model || waits_for_store).then(Stores::default),
        requests: (is_model || !plan.syncs.is_empty()).then(Requests::default),
        added_syncs: AddedSyncs::new(&plan.syncs, &plan.shapes, folder),
        full_disk: FullDisk::new(&plan.timing),
        calls_until_kill: plan.calls_until_kill,
    };
    let mut findings = Findings::default();
    if !plan.workload.is_empty() {
        findings = recorder.follow(&plan.workload, Ending::MarkedAndOrderly)?;
        if findings.status == Some(0) && plan.service.is_none() {
            recorder.before_mark(END_MARK)?;
            let text = END_MARK.into();
            recorder.teller.tell(Question::Mark { text })?;
        }
    }
    if let Some(restart) = &plan.restart {
        if recorder.calls_until_kill.take().is_some() {
            recorder.teller.tell(Question::Killed)?;
        }
        let words = ["/bin/sh", "-c", restart].map(OsString::from);
        findings = recorder.follow(&words, Ending::Orderly)?;
    }
    findings.cannot_hold = recorder.teller.disturber.settle(untouched)?;
    findings.unmodelled = recorder.teller.unmodelled;
    findings.has_run_out_of_space = recorder.full_disk.has_run_out;
    Ok(findings)
}

impl Recorder<'_> {
    /// Runs one command to its end.
    fn follow(&mut self, words: &[OsString], ending: Ending) -> io::Result<Findings> {
        let command = tracer::command(&service::with_server(&self.plan.service, ending, words)?);
        let printed = Some(self.teller.listen());
        let (child, supervisor) = Supervisor::start(command, self.setting, printed)?;
        let main = child.id();
        let output = fs::metadata(format!("/proc/{main}/fd/1"))?;
        self.namer.output = Some((output.dev(), output.ino()));
        self.teller
            .disturber
            .on_slow_disk(|disk| disk.admit(main))?;
        tracer::attach(child)?;
        let status = loop {
            match tracer::next_stop()? {
                (thread, Stop::Ended(status)) if thread == main => break status,
                (thread, stop) => supervisor.off_the_clock(|| self.handle(thread, stop))?,
            }
        };
        for (thread, _) in self.under_way.drain() {
            let disturber = &self.teller.disturber;
            disturber.on_slow_disk(|disk| disk.call_is_over(thread))?;
        }
        self.waiting.clear();
        let mut findings = supervisor.finish(status)?;
        self.tell_stores()?;
        self.teller.tell_the_rest()?;
        self.teller.disturber.before_the_end()?;
        if self.plan.service.is_some() {
            service::blame_server(&mut findings)?;
        }
        Ok(findings)
    }

    fn handle(&mut self, thread: Pid, stop: Stop) -> io::Result<()> {
        let completed = self.requests.as_mut().map(Requests::completed);
        for (request, result) in completed.unwrap_or_default() {
            self.leave(request.decoded, result)?;
        }
        let decoded = self.under_way.remove(&thread);
        if let Stop::Leaving(syscall) = &stop {
            self.call_has_ended(thread, syscall, decoded)?;
        }
        let disturber = &self.teller.disturber;
        disturber.on_slow_disk(|disk| disk.call_is_over(thread))?;
        match stop {
            Stop::Entering(syscall) => self.waiting.push_back((thread, syscall)),
            Stop::Leaving(_) => {}
            Stop::Executed => self.has_executed(thread)?,
            Stop::Faulted(address) => self.has_faulted(thread, address)?,
            Stop::Ended(_) => self.waiting.retain(|&(other, _)| other != thread),
        }
        if !matches!(stop, Stop::Entering(_) | Stop::Ended(_)) {
            tracer::resume(thread, false);
        }
        while !self.has_lone_call()
            && let Some((thread, syscall)) = self.waiting.pop_front()
        {
            self.enter(thread, syscall)?;
            let is_followed =
                self.under_way.contains_key(&thread) || self.setting_up.contains(&thread);
            tracer::resume(thread, is_followed);
        }
        Ok(())
    }

    /// Whether a call is under way during which no other may begin.
    fn has_lone_call(&self) -> bool {
        let is_mirrored = |decoded: &Decoded| self.teller.mirror.is_some() && !decoded.may_wait();
        self.teller.disturber.has_lone_call() || self.under_way.values().any(is_mirrored)
    }

    fn enter(&mut self, thread: Pid, syscall: Syscall) -> io::Result<()> {
        if let IO_URING_SETUP | IO_URING_REGISTER = syscall.number {
            self.setting_up
                .extend(self.requests.is_some().then_some(thread));
            return Ok(());
        }
        let Some(mut decoded) = Decoded::enter(&mut self.namer, thread, syscall) else {
            return Ok(());
        };
        self.tell_stores()?;
        if decoded.is_output {
            self.add_syncs(|_| OUTPUT_SHAPE.into(), 0)?;
            self.under_way.insert(thread, decoded);
            return Ok(());
        }
        self.teller.before(&decoded.call)?;
        if self
            .calls_until_kill
            .is_some_and(|calls| self.teller.calls_told >= calls)
        {
            sys::kill_all_others();
            return Ok(());
        }
        self.begin(thread, &mut decoded)?;
        if self.full_disk.refuses(thread, &syscall, &mut decoded) {
            return self.leave(decoded, -ENOSPC);
        }
        if let IO_SUBMIT | IO_URING_ENTER = syscall.number {
            self.submit(thread, &syscall)?;
        }
        self.teller.disturber.before(thread, &decoded)?;
        self.under_way.insert(thread, decoded);
        Ok(())
    }

    /// What comes before each call, request and store of the workload's.
    fn begin(&mut self, thread: Pid, decoded: &mut Decoded) -> io::Result<()> {
        let (name, id) = self.process_of(thread);
        (decoded.call.process, decoded.call.pid) = (name, id.into());
        if let Some(stacks) = &mut self.stacks {
            decoded.stack = stacks.capture(thread);
        }
        self.add_syncs(
            |added| added.shapes.of_call(&decoded.call),
            decoded.call.offset,
        )?;
        self.teller.with_mirror(|mirror| mirror.before(decoded));
        Ok(())
    }

    fn process_of(&mut self, thread: Pid) -> (String, Pid) {
        let find = || Thread(thread, [0; 6]).process().unwrap_or_default();
        self.processes.entry(thread).or_insert_with(find).clone()
    }

    fn submit(&mut self, thread: Pid, syscall: &Syscall) -> io::Result<()> {
        let ids = [thread, self.process_of(thread).1];
        let Some(mut requests) = self.requests.take() else {
            return Ok(());
        };
        match requests.submitted(&mut self.namer, ids, syscall) {
            Err(error) => self.teller.lose_track(&error),
            Ok(submitted) => {
                for mut request in submitted {
                    self.begin(thread, &mut request.decoded)?;
                    requests.begin(request);
                }
                self.requests = Some(requests);
            }
        }
        Ok(())
    }

    fn call_has_ended(
        &mut self,
        thread: Pid,
        syscall: &Syscall,
        decoded: Option<Decoded>,
    ) -> io::Result<()> {
        self.full_disk.call_has_ended(thread);
        if self.setting_up.remove(&thread) && syscall.result >= 0 {
            let process = self.process_of(thread).1;
            let set_up = |requests: &mut Requests| requests.set_up(thread, process, syscall);
            if let Some(Err(error)) = self.requests.as_mut().map(set_up) {
                self.teller.lose_track(&error);
            }
        }
        let Some(decoded) = decoded else {
            return Ok(());
        };
        if let Some(stores) = self.stores.as_mut().filter(|_| decoded.is_writable)
            && let Ok(address) = u64::try_from(syscall.result)
        {
            stores.watch(thread, address..address + syscall.arguments[1]);
        }
        self.leave(decoded, syscall.result)
    }

    fn leave(&mut self, mut decoded: Decoded, result: i64) -> io::Result<()> {
        if decoded.is_output {
            self.added_syncs
                .iter_mut()
                .for_each(|added| added.count(OUTPUT_SHAPE.into()));
            return self.teller.add_output(result.max(0) as usize);
        } else if !decoded.leave(&mut self.namer, result) {
            return Ok(());
        }
        if let Some(added) = self.added_syncs.as_mut().filter(|_| result >= 0) {
            added.after(&decoded);
        }
        self.teller.add_call(decoded)
    }

    /// A mark reaches the host by a way of its own, so all that came before it is told now.
    fn has_executed(&mut self, thread: Pid) -> io::Result<()> {
        self.processes.remove(&thread);
        self.stores
            .iter_mut()
            .for_each(|stores| stores.forget(thread));
        let line = fs::read(format!("/proc/{thread}/cmdline")).unwrap_or_default();
        let line = String::from_utf8_lossy(line.strip_suffix(b"\0").unwrap_or(&line));
        match line.split_once('\0') {
            Some((program, text)) if program.rsplit('/').next() == Some("mark") => {
                self.tell_stores()?;
                self.before_mark(&text.replace('\0', " "))
            }
            _ => Ok(()),
        }
    }

    fn before_mark(&mut self, text: &str) -> io::Result<()> {
        self.teller.tell_untold()?;
        self.add_syncs(|added| added.shapes.of_mark(text), 0)?;
        if let Some(added) = &mut self.added_syncs {
            added.count(added.shapes.of_mark(text));
        }
        Ok(())
    }

    fn has_faulted(&mut self, thread: Pid, address: u64) -> io::Result<()> {
        let stores = self.stores.as_mut();
        let Some(mut store) = stores.and_then(|all| all.store_at(&mut self.namer, thread, address))
        else {
            return Ok(());
        };
        self.end_store(false)?;
        self.begin(thread, &mut store.decoded)?;
        if let Some(stores) = &mut self.stores {
            stores.begin(store);
        }
        Ok(())
    }

    fn end_store(&mut self, is_at_call: bool) -> io::Result<()> {
        let Some(Store { mut decoded, file }) =
            self.stores.as_mut().and_then(|all| all.end(is_at_call))
        else {
            return Ok(());
        };
        let range = decoded.call.range();
        self.teller.disturber.write_back_now(&decoded, &file)?;
        let Some(node) = self
            .teller
            .with_mirror(|mirror| mirror.node_of(&file.metadata()?))
        else {
            return Ok(());
        };
        self.teller.add_stores((node, range), |_, changed| {
            (decoded.call.offset, decoded.call.bytes) =
                (changed.start, changed.end - changed.start);
            Some(decoded)
        })
    }

    /// Tells of all stores since the last call, also of those that no fault has shown.
    fn tell_stores(&mut self) -> io::Result<()> {
        self.end_store(true)?;
        let mapped = self.teller.mirror.as_ref().map(Mirror::mapped_nodes);
        for node in mapped.unwrap_or_default() {
            self.teller
                .add_stores((node, 0..u64::MAX), |file, changed| {
                    Decoded::stores(&mut self.namer, sys::own_thread(), link_to(file), changed)
                })?;
        }
        Ok(())
    }

    /// Makes the fsyncs that a fix wants before what has this shape, as if the workload did.
    fn add_syncs(
        &mut self,
        shape: impl Fn(&AddedSyncs<'_>) -> String,
        offset: u64,
    ) -> io::Result<()> {
        let Some(added) = &self.added_syncs else {
            return Ok(());
        };
        let due: Vec<File> = added.due(&mut self.namer, &shape(added), offset);
        for file in due {
            let thread = sys::own_thread();
            let fsync = Syscall::new(FSYNC, &[file.as_raw_fd() as u64]);
            let Some(mut decoded) = Decoded::enter(&mut self.namer, thread, fsync) else {
                continue;
            };
            decoded.call.process = "radixblk".into();
            self.teller.tell_untold()?;
            self.teller.disturber.before(thread, &decoded)?;
            let error = file.sync_all().err().and_then(|error| error.raw_os_error());
            self.leave(decoded, (-error.unwrap_or(0)).into())?;
            let disturber = &self.teller.disturber;
            disturber.on_slow_disk(|disk| disk.call_is_over(thread))?;
        }
        Ok(())
    }
}
