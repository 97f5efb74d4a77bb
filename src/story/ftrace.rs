//! Reads the text that the guest kernel's tracer prints.
//!
//! The guest is untrusted, so nothing here fails: a line that is no event is
//! passed over, and a missing field is `None`.

/// The tracer's clock counts microseconds. Events that share one are spread
/// this far apart, so that their times keep their order.
pub const TICK_NS: u64 = 10;

/// One line of the trace.
#[derive(Debug)]
pub struct Event<'a> {
    pub task: &'a str,
    pub pid: u32,
    pub time_ns: u64,
    pub name: &'a str,
    pub text: &'a str,
}

/// All events, in order and with strictly rising times.
pub fn parse(trace: &str) -> Vec<Event<'_>> {
    let mut events: Vec<Event> = Vec::new();
    for mut event in trace.lines().filter_map(parse_line) {
        if let Some(previous) = events.last() {
            event.time_ns = event.time_ns.max(previous.time_ns.saturating_add(TICK_NS));
        }
        events.push(event);
    }
    events
}

/// How many events did not fit in the guest's buffer. The trace begins with the
/// tracer's statistics for each CPU.
pub fn dropped(trace: &str) -> u64 {
    trace
        .lines()
        .filter_map(|line| line.strip_prefix("dropped events: ")?.parse().ok())
        .fold(0, u64::saturating_add)
}

/// `  kworker/u4:1-21  [001] .....  3.141592: event_name: text`
fn parse_line(line: &str) -> Option<Event<'_>> {
    // A task may have brackets in its own name, so try each in turn.
    line.match_indices(" [").find_map(|(at, _)| {
        let (task, pid) = line[..at].trim().rsplit_once('-')?;
        let pid = pid.parse().ok()?;
        let (stamp, rest) = line[at..].split_once(": ")?;
        let (seconds, microseconds) = stamp.rsplit(' ').next()?.split_once('.')?;
        let seconds = u64::from(seconds.parse::<u32>().ok()?);
        let microseconds = u64::from(microseconds.parse::<u32>().ok()?);
        let (name, text) = rest.split_once(':')?;
        Some(Event {
            task,
            pid,
            time_ns: (seconds * 1_000_000 + microseconds) * 1_000,
            name,
            text: text.trim_start(),
        })
    })
}

impl<'a> Event<'a> {
    /// The value of `key=value`, or of `key value` as older events print it.
    pub fn field(&self, key: &str) -> Option<&'a str> {
        let mut words = self.text.split(' ');
        while let Some(word) = words.next() {
            match word.split_once('=') {
                Some((name, value)) if name == key => return Some(value),
                // A file's name comes last and may hold anything.
                Some(("name", _)) => return None,
                None if word == key => return words.next(),
                _ => {}
            }
        }
        None
    }

    /// A decimal field, or a hexadecimal one that starts with `0x`.
    pub fn number(&self, key: &str) -> Option<u64> {
        let value = self.field(key)?;
        match value.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16).ok(),
            None => value.parse().ok(),
        }
    }

    /// A field whose white space the probe module escaped as `\040`.
    pub fn unescaped(&self, key: &str) -> Option<String> {
        let mut parts = self.field(key)?.split('\\');
        let mut text = parts.next()?.to_owned();
        for part in parts {
            let code = part
                .get(..3)
                .and_then(|digits| u8::from_str_radix(digits, 8).ok());
            if let Some(code) = code {
                text.push(char::from(code));
                text.push_str(&part[3..]);
            }
        }
        Some(text)
    }

    /// The device that the event is about.
    pub fn device(&self) -> Option<Device> {
        let written = match self.name.starts_with("block_") {
            true => self.text.split(' ').next(),
            false => self.field("dev").or_else(|| self.field("bdi")),
        };
        let (major, minor) = written?.trim_end_matches(':').split_once([':', ','])?;
        Some(Device {
            major: major.parse().ok()?,
            minor: minor.parse().ok()?,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

impl Device {
    /// Whether `ino` is the hidden inode whose page cache holds the device's
    /// own blocks. It is numbered 0 or like the device, depending on the kernel.
    pub fn is_own_inode(self, ino: u64) -> bool {
        ino == 0 || ino == u64::from(self.major) << 20 | u64::from(self.minor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_task_name_may_hold_dashes_spaces_and_brackets() {
        let events =
            parse("# header\n  a-b [c] d-42   [001] d..1.  3.000007: step: dev 254,0 ino 0x1f\n");
        let [event] = &events[..] else {
            panic!("{events:?}")
        };
        assert_eq!(
            (event.task, event.pid, event.time_ns),
            ("a-b [c] d", 42, 3_000_007_000)
        );
        assert_eq!(event.number("ino"), Some(31));
        assert_eq!(
            event.device(),
            Some(Device {
                major: 254,
                minor: 0
            })
        );
    }

    #[test]
    fn a_file_name_cannot_pose_as_a_field() {
        let events = parse("sh-1 [000] ..... 1.000000: step: path=a\\040b\\134 name=x block=7");
        assert_eq!(events[0].unescaped("path").as_deref(), Some("a b\\"));
        assert_eq!(events[0].number("block"), None);
    }

    #[test]
    fn events_of_one_microsecond_keep_their_order() {
        let trace = "sh-1 [000] ..... 1.000000: step: x\n".repeat(2);
        let events = parse(&trace);
        assert!(events[0].time_ns < events[1].time_ns);
    }
}
