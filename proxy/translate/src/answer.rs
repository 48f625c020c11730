//! The neutral form of a reply: the events that readers give, and the answer that they add up to.

use std::io::Write;
use std::sync::Arc;

use penstock_protocol::{Fault, Usage};
use serde::Serialize;
use serde_json::Value;

use crate::Broken;
use crate::conversation::Call;
use crate::names::{Known, Names};
use crate::seal::Seal;

const MAX_ANSWER: usize = 64 << 20;

/// What an upstream says, in order. Blocks never overlap.
#[derive(Debug)]
pub(crate) enum Event {
    Begin {
        id: String,
        model: String,
    },
    Text(String),
    Thinking(String),
    /// Ends the thinking before it, or stands for thinking that is not shown.
    Seal(Seal),
    /// Its arguments may be whole, or follow.
    Call(Call),
    Arguments(String),
    /// The block before it is complete.
    Break,
    Usage(Usage),
    Stop(Stop),
    Failed(Fault),
    End,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Stop {
    #[default]
    Done,
    Calls,
    Length,
    Filtered,
}

/// Turns one format's replies into events.
pub(crate) trait Reader: Send {
    fn whole(&mut self, reply: &Value, events: &mut Vec<Event>);

    /// `name` is the event's name, where the framing has one. An event of an unknown type gives nothing.
    fn event(&mut self, name: &str, data: &Value, events: &mut Vec<Event>);

    /// The text of an event that is nothing but more text, as most are. It saves building a `Value` for `event`.
    fn plain_text(&self, _data: &[u8]) -> Option<String> {
        None
    }

    /// The body has ended, or else sent OpenAI's `[DONE]`.
    fn close(&mut self, _by_marker: bool, _events: &mut Vec<Event>) {}
}

/// Writes one format's replies.
pub(crate) trait Writer: Send {
    fn whole(&self, answer: &Answer) -> Result<Value, Broken>;

    /// The step is about the answer's last block.
    fn step(&mut self, answer: &Answer, step: Step<'_>, out: &mut Vec<u8>);
}

#[derive(Clone, Copy)]
pub(crate) enum Step<'a> {
    Begin,
    Open(&'a Block),
    Add(&'a Block, &'a str),
    Close(&'a Block),
    End,
}

#[derive(Debug, Default)]
pub(crate) struct Answer {
    /// The upstream's, or else one made of `unique`.
    pub id: String,
    /// Random, for the ids that the upstream does not give.
    pub unique: String,
    pub created: u64,
    pub model: String,
    pub blocks: Vec<Block>,
    pub stop: Stop,
    pub usage: Usage,
}

#[derive(Debug)]
pub(crate) enum Block {
    Text(String),
    Thinking(String, Option<Seal>),
    Call(Call, Known),
}

impl Answer {
    pub fn calls(&self) -> impl Iterator<Item = (&Call, &Known)> {
        self.blocks.iter().filter_map(|block| {
            if let Block::Call(call, tool) = block {
                Some((call, tool))
            } else {
                None
            }
        })
    }
}

/// Adds events up to an answer, and tells a writer of each step.
pub(crate) struct Assembler {
    pub answer: Answer,
    pub ended: bool,
    names: Arc<Names>,
    issuer: Option<String>,
    begun: bool,
    open: bool,
    /// Whitespace that would be a blank block unless more text follows.
    blank: String,
    size: usize,
    calls: usize,
}

type Tell<'a> = &'a mut dyn FnMut(&Answer, Step<'_>);

impl Assembler {
    pub fn new(answer: Answer, names: Arc<Names>, issuer: Option<String>) -> Self {
        Self {
            answer,
            ended: false,
            names,
            issuer,
            begun: false,
            open: false,
            blank: String::new(),
            size: 0,
            calls: 0,
        }
    }

    pub fn apply(&mut self, event: Event, tell: Tell<'_>) -> Result<(), Broken> {
        let open = self.answer.blocks.last().filter(|_| self.open);
        let (in_text, in_thinking, in_call) = (
            matches!(open, Some(Block::Text(_))),
            matches!(open, Some(Block::Thinking(..))),
            matches!(open, Some(Block::Call(..))),
        );
        match event {
            _ if self.ended => {}
            Event::Begin { id, model } if !self.begun => {
                for (field, given) in [(&mut self.answer.id, id), (&mut self.answer.model, model)] {
                    if !given.is_empty() {
                        *field = given;
                    }
                }
                self.begin(tell);
            }
            Event::Text(text) if in_text => self.add(&text, tell),
            Event::Text(text) if text.trim().is_empty() => {
                self.size += text.len();
                self.blank += &text;
            }
            Event::Text(text) => {
                let text = std::mem::take(&mut self.blank) + &text;
                self.start(Block::Text(String::new()), tell);
                self.add(&text, tell);
            }
            Event::Thinking(text) if !text.is_empty() => {
                if !in_thinking {
                    self.start(Block::Thinking(String::new(), None), tell);
                }
                self.add(&text, tell);
            }
            Event::Seal(seal) => {
                self.size += seal.value.len();
                let seal = Some(Seal {
                    issuer: self.issuer.clone(),
                    ..seal
                });
                match self.answer.blocks.last_mut() {
                    Some(Block::Thinking(_, own))
                        if in_thinking && seal.as_ref().is_some_and(|seal| !seal.redacted) =>
                    {
                        *own = seal
                    }
                    _ => self.start(Block::Thinking(String::new(), seal), tell),
                }
                self.close(tell);
            }
            Event::Call(call) => self.call(call, tell),
            Event::Arguments(json) if in_call => self.add(&json, tell),
            Event::Break => self.close(tell),
            Event::Usage(usage) => self.answer.usage = usage,
            Event::Stop(stop) => self.answer.stop = stop,
            Event::Failed(fault) => return Err(Broken::Reported(fault)),
            Event::End => self.end(tell),
            Event::Begin { .. } | Event::Thinking(_) | Event::Arguments(_) => {}
        }
        if self.size > MAX_ANSWER {
            Err(Broken::Unreadable("its content is larger than 64 MiB"))
        } else {
            Ok(())
        }
    }

    fn begin(&mut self, tell: Tell<'_>) {
        if !std::mem::replace(&mut self.begun, true) {
            tell(&self.answer, Step::Begin);
        }
    }

    fn call(&mut self, mut call: Call, tell: Tell<'_>) {
        if call.id.is_empty() {
            call.id = format!("call_{}{}", self.answer.unique, self.calls);
        }
        self.calls += 1;
        self.size +=
            call.id.len() + call.name.len() + call.seal.as_ref().map_or(0, |seal| seal.value.len());
        call.seal
            .iter_mut()
            .for_each(|seal| seal.issuer.clone_from(&self.issuer));
        let tool = self
            .names
            .get(&call.name)
            .cloned()
            .unwrap_or_else(|| Known {
                name: call.name.clone(),
                ..Known::default()
            });
        let arguments = std::mem::take(&mut call.arguments);
        self.start(Block::Call(call, tool), tell);
        self.add(&arguments, tell);
    }

    fn start(&mut self, block: Block, tell: Tell<'_>) {
        self.begin(tell);
        self.close(tell);
        self.size += size_of::<Block>();
        self.answer.blocks.push(block);
        self.open = true;
        self.tell_of_last(tell, |block| Step::Open(block));
    }

    fn add(&mut self, more: &str, tell: Tell<'_>) {
        let Some(block) = self.answer.blocks.last_mut().filter(|_| !more.is_empty()) else {
            return;
        };
        let (Block::Text(text)
        | Block::Thinking(text, _)
        | Block::Call(
            Call {
                arguments: text, ..
            },
            _,
        )) = block;
        text.push_str(more);
        self.size += more.len();
        self.answer
            .blocks
            .last()
            .inspect(|block| tell(&self.answer, Step::Add(block, more)));
    }

    fn close(&mut self, tell: Tell<'_>) {
        if !std::mem::take(&mut self.open) {
            return;
        }
        if matches!(self.answer.blocks.last(), Some(Block::Call(call, _)) if call.arguments.trim().is_empty())
        {
            self.add("{}", tell);
        }
        self.tell_of_last(tell, |block| Step::Close(block));
    }

    fn end(&mut self, tell: Tell<'_>) {
        self.begin(tell);
        self.close(tell);
        // Several upstreams report a plain stop after their calls.
        if matches!(self.answer.stop, Stop::Done | Stop::Calls) {
            self.answer.stop = if self.calls > 0 {
                Stop::Calls
            } else {
                Stop::Done
            };
        }
        self.ended = true;
        tell(&self.answer, Step::End);
    }

    fn tell_of_last(&self, tell: Tell<'_>, step: impl for<'b> Fn(&'b Block) -> Step<'b>) {
        self.answer
            .blocks
            .last()
            .inspect(|block| tell(&self.answer, step(block)));
    }
}

impl Event {
    pub fn begin(id: &Value, model: &Value) -> Self {
        Self::Begin {
            id: id.as_str().unwrap_or_default().to_owned(),
            model: model.as_str().unwrap_or_default().to_owned(),
        }
    }

    /// A call whose arguments are an object, or follow if that is absent or empty.
    pub fn call(id: &Value, name: &Value, input: &Value, seal: Option<Seal>) -> Self {
        let arguments = match input {
            Value::String(json) => json.clone(),
            Value::Object(fields) if !fields.is_empty() => input.to_string(),
            _ => String::new(),
        };
        let [id, name] = [id, name].map(|value| value.as_str().unwrap_or_default().to_owned());
        Self::Call(Call {
            id,
            name,
            arguments,
            seal,
        })
    }

    pub fn failed(error: &Value) -> Self {
        Self::Failed(Fault::from_json(error))
    }
}

/// Writes a server-sent event, named after its `type` if it has one.
pub(crate) fn send(out: &mut Vec<u8>, event: &Value) {
    let _infallible = event["type"]
        .as_str()
        .map(|name| writeln!(out, "event: {name}"));
    send_between(out, "data: ", event, "\n\n");
}

/// Writes one value of an event whose other text is known.
pub(crate) fn send_between(
    out: &mut Vec<u8>,
    before: &str,
    value: &(impl Serialize + ?Sized),
    after: &str,
) {
    out.extend_from_slice(before.as_bytes());
    let _infallible = serde_json::to_writer(&mut *out, value);
    out.extend_from_slice(after.as_bytes());
}
