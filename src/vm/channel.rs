//! The host's end of the channel to the agent.
//!
//! One thread reads the socket and one writes it, so the owner never blocks on a guest, a slow
//! reader of the output included, and can always notice a time-out.

use std::collections::HashMap;
use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::protocol::changes::Change;
use crate::protocol::steps::Entry;
use crate::protocol::tunnel::Tunnels;
use crate::protocol::wire;
use crate::protocol::{Answer, Question, Reply, ToGuest, ToHost};
use crate::util::lock;

/// The agent's longest message has a command's mark in it.
const MAX_MESSAGE: u64 = 1 << 20;
/// The number of the one command or request that the guest's owner waits for.
pub const AWAITED: u64 = 0;

pub enum Event {
    Hello,
    Reply(Reply),
    /// The output's destination has failed.
    OutputFailed(io::Error),
    /// The guest has sent what no agent would.
    Garbled(io::Error),
}

/// What is done with the messages of one command or request. It is called from the reading thread,
/// and dropped if the guest ends or restarts first.
pub trait Listener: Send {
    fn output(&mut self, _bytes: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn error_output(&mut self, _bytes: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn input_taken(&mut self, _length: u64) {}

    /// A command other than the awaited one has ended.
    fn ended(&mut self, _reply: Reply) {}

    /// A mark or a call has got its place in the disk's log.
    fn logged(&mut self, _question: Question) -> io::Result<()> {
        Ok(())
    }

    fn entries(&mut self, _entries: Vec<Entry>) -> io::Result<()> {
        Ok(())
    }

    fn changes(&mut self, _changes: Vec<Change>) -> io::Result<()> {
        Ok(())
    }

    fn data(&mut self, _bytes: &[u8]) -> io::Result<()> {
        Ok(())
    }
}

/// By the numbers of their commands. It is `None` once the guest has gone.
type Listeners = Arc<Mutex<Option<HashMap<u64, Box<dyn Listener>>>>>;

pub struct Channel {
    pub sender: mpsc::Sender<ToGuest>,
    /// It ends when QEMU does.
    pub events: Receiver<Event>,
    pub tunnels: Arc<Tunnels>,
    listeners: Listeners,
}

impl Channel {
    pub fn open(
        socket: UnixStream,
        answer: impl Fn(&Question) -> Answer + Send + 'static,
    ) -> io::Result<Self> {
        let (sender, outgoing) = mpsc::channel();
        let (event_sender, events) = mpsc::sync_channel(4);
        let (answered, answers_written) = mpsc::channel();
        let listeners = Arc::new(Mutex::new(Some(HashMap::new())));
        let packets = sender.clone();
        let tunnels = Tunnels::new(move |number, packet| {
            let _ = packets.send(ToGuest::Tunnel { number, packet });
        });
        let mut writer = socket.try_clone()?;
        thread::Builder::new()
            .name("to-guest".into())
            .spawn(move || {
                for message in outgoing {
                    writer.write_all(&wire::to_frame(&message))?;
                    if matches!(message, ToGuest::Answer { .. }) {
                        let _ = answered.send(());
                    }
                }
                io::Result::Ok(())
            })?;
        let reader = Reader {
            events: event_sender,
            sender: sender.clone(),
            answers_written,
            listeners: Arc::clone(&listeners),
            tunnels: Arc::clone(&tunnels),
        };
        let thread = thread::Builder::new().name("from-guest".into());
        thread.spawn(move || reader.run(socket, answer))?;
        Ok(Self {
            sender,
            events,
            tunnels,
            listeners,
        })
    }

    /// A message for a guest that has gone is dropped. `events` tells of that.
    pub fn send(&self, message: ToGuest) {
        let _ = self.sender.send(message);
    }

    pub fn listen(&self, number: u64, listener: impl Listener + 'static) {
        if let Some(listeners) = &mut *lock(&self.listeners) {
            listeners.insert(number, Box::new(listener));
        }
    }
}

struct Reader {
    events: SyncSender<Event>,
    sender: mpsc::Sender<ToGuest>,
    answers_written: Receiver<()>,
    listeners: Listeners,
    tunnels: Arc<Tunnels>,
}

impl Drop for Reader {
    fn drop(&mut self) {
        *lock(&self.listeners) = None;
        self.tunnels.close_all();
    }
}

impl Reader {
    fn run(self, socket: UnixStream, answer: impl Fn(&Question) -> Answer) {
        let mut socket = BufReader::with_capacity(64 << 10, socket);
        loop {
            let event = match wire::read_frame(&mut socket, MAX_MESSAGE) {
                Ok(Some(message)) => self.handle(message, &answer),
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    self.forget_the_unawaited();
                    Some(Event::Garbled(error))
                }
                Ok(None) | Err(_) => return,
            };
            if event.is_some_and(|event| self.events.send(event).is_err()) {
                return;
            }
        }
    }

    fn handle(&self, message: ToHost, answer: impl Fn(&Question) -> Answer) -> Option<Event> {
        match message {
            ToHost::Hello => {
                self.forget_the_unawaited();
                Some(Event::Hello)
            }
            ToHost::Reply { reply }
            | ToHost::Ended {
                number: AWAITED,
                reply,
            } => Some(Event::Reply(reply)),
            ToHost::Ended { number, reply } => {
                let listener = lock(&self.listeners).as_mut()?.remove(&number);
                listener?.ended(reply);
                None
            }
            ToHost::Tunnel { number, packet } => {
                self.tunnels.deliver(number, packet);
                None
            }
            ToHost::Output { number, bytes } => {
                self.tell(number, |listener| listener.output(&bytes))
            }
            ToHost::ErrorOutput { number, bytes } => {
                self.tell(number, |listener| listener.error_output(&bytes))
            }
            ToHost::InputTaken { length } => self.tell(AWAITED, |listener| {
                listener.input_taken(length);
                Ok(())
            }),
            ToHost::Question { number, question } => {
                let answer = answer(&question);
                let event = match answer {
                    Answer::Done => self.tell(AWAITED, |listener| listener.logged(question)),
                    _ => None,
                };
                let _ = self.sender.send(ToGuest::Answer { number, answer });
                // A guest that asks and never reads must not fill our memory with answers.
                let _ = self.answers_written.recv();
                event
            }
            ToHost::Entries { entries } => self.tell(AWAITED, |listener| listener.entries(entries)),
            ToHost::Changes { changes } => self.tell(AWAITED, |listener| listener.changes(changes)),
            ToHost::Data { bytes } => self.tell(AWAITED, |listener| listener.data(&bytes)),
        }
    }

    /// A listener that fails is told no more.
    fn tell(
        &self,
        number: u64,
        call: impl FnOnce(&mut dyn Listener) -> io::Result<()>,
    ) -> Option<Event> {
        let mut listeners = lock(&self.listeners);
        let listeners = listeners.as_mut()?;
        let error = call(listeners.get_mut(&number)?.as_mut()).err()?;
        listeners.remove(&number);
        Some(Event::OutputFailed(error))
    }

    fn forget_the_unawaited(&self) {
        if let Some(listeners) = &mut *lock(&self.listeners) {
            listeners.retain(|&number, _| number == AWAITED);
        }
        self.tunnels.close_all();
    }
}
