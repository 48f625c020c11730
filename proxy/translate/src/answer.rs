//! The neutral form of a reply: the events that readers give, and the answer that they add up to.

use std::io::Write;
use std::sync::Arc;

use penstock_protocol::{Fault, Usage};
use serde::Serialize;
use serde_json::Value;

use crate::ReplyError;
use crate::conversation::ToolCall;
use crate::names::{CallerTool, ToolNames};
use crate::opaque_state::OpaqueState;

const MAX_ANSWER_SIZE: usize = 64 << 20;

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
    State(OpaqueState),
    /// Its arguments may be whole, or follow.
    Call(ToolCall),
    Arguments(String),
    /// The block before it is complete.
    Break,
    Usage(Usage),
    Stop(StopReason),
    Failed(Fault),
    End,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum StopReason {
    #[default]
    Done,
    Calls,
    Length,
    Filtered,
}

/// Turns one format's replies into events.
pub(crate) trait ReadReply: Send {
    fn whole(&mut self, reply: &Value, events: &mut Vec<Event>);

    /// `name` is the event's name, where the framing has one. An event of an unknown type gives nothing.
    fn event(&mut self, name: &str, data: &Value, events: &mut Vec<Event>);

    /// Returns the text of an event that is nothing but more text, as most are. It saves building a
    /// `Value` for `event`.
    fn plain_text(&self, _data: &[u8]) -> Option<String> {
        None
    }

    /// Notes that the body has ended, or else sent OpenAI's `[DONE]`.
    fn close(&mut self, _by_marker: bool, _events: &mut Vec<Event>) {}
}

/// Writes one format's replies.
pub(crate) trait WriteReply: Send {
    fn whole(&self, answer: &Answer) -> Result<Value, ReplyError>;

    /// Writes the events of one step, which is about the answer's last block.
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
    /// The upstream's id, or else one made of `unique`.
    pub id: String,
    /// A random text, for the ids that the upstream does not give.
    pub unique: String,
    pub created: u64,
    pub model: String,
    pub blocks: Vec<Block>,
    pub stop: StopReason,
    pub usage: Usage,
}

#[derive(Debug)]
pub(crate) enum Block {
    Text(String),
    Thinking(String, Option<OpaqueState>),
    Call(ToolCall, CallerTool),
}

impl Answer {
    pub fn calls(&self) -> impl Iterator<Item = (&ToolCall, &CallerTool)> {
        self.blocks.iter().filter_map(|block| match block {
            Block::Call(call, tool) => Some((call, tool)),
            Block::Text(_) | Block::Thinking(..) => None,
        })
    }
}

/// Adds events up to an answer, and tells a writer of each step.
pub(crate) struct Assembler {
    pub answer: Answer,
    pub has_ended: bool,
    tool_names: Arc<ToolNames>,
    issuer: Option<String>,
    has_begun: bool,
    /// Whether more may be added to the answer's last block.
    is_block_open: bool,
    /// Whitespace that would be a blank block unless more text follows.
    pending_whitespace: String,
    /// About how many bytes the answer takes.
    size: usize,
    call_count: usize,
}

type OnStep<'a> = &'a mut dyn FnMut(&Answer, Step<'_>);

impl Assembler {
    pub fn new(answer: Answer, tool_names: Arc<ToolNames>, issuer: Option<String>) -> Self {
        Self {
            answer,
            has_ended: false,
            tool_names,
            issuer,
            has_begun: false,
            is_block_open: false,
            pending_whitespace: String::new(),
            size: 0,
            call_count: 0,
        }
    }

    pub fn apply(&mut self, event: Event, on_step: OnStep<'_>) -> Result<(), ReplyError> {
        if self.has_ended {
            return Ok(());
        }
        match event {
            Event::Begin { id, model } => self.begin_as(id, model, on_step),
            Event::Text(text) => self.add_text(&text, on_step),
            Event::Thinking(text) => self.add_thinking(&text, on_step),
            Event::State(state) => self.add_state(state, on_step),
            Event::Call(call) => self.add_call(call, on_step),
            Event::Arguments(json) => {
                if let Some(Block::Call(..)) = self.open_block() {
                    self.append(&json, on_step);
                }
            }
            Event::Break => self.close_block(on_step),
            Event::Usage(usage) => self.answer.usage = usage,
            Event::Stop(reason) => self.answer.stop = reason,
            Event::Failed(fault) => return Err(ReplyError::Reported(fault)),
            Event::End => self.end(on_step),
        }
        if self.size > MAX_ANSWER_SIZE {
            return Err(ReplyError::Unreadable("its content is larger than 64 MiB"));
        }
        Ok(())
    }

    fn open_block(&mut self) -> Option<&mut Block> {
        self.answer.blocks.last_mut().filter(|_| self.is_block_open)
    }

    fn begin_as(&mut self, id: String, model: String, on_step: OnStep<'_>) {
        if self.has_begun {
            return;
        }
        if !id.is_empty() {
            self.answer.id = id;
        }
        if !model.is_empty() {
            self.answer.model = model;
        }
        self.begin(on_step);
    }

    fn begin(&mut self, on_step: OnStep<'_>) {
        if !self.has_begun {
            self.has_begun = true;
            on_step(&self.answer, Step::Begin);
        }
    }

    fn add_text(&mut self, text: &str, on_step: OnStep<'_>) {
        if let Some(Block::Text(_)) = self.open_block() {
            self.append(text, on_step);
        } else if text.trim().is_empty() {
            self.size += text.len();
            self.pending_whitespace += text;
        } else {
            let text = std::mem::take(&mut self.pending_whitespace) + text;
            self.start_block(Block::Text(String::new()), on_step);
            self.append(&text, on_step);
        }
    }

    fn add_thinking(&mut self, text: &str, on_step: OnStep<'_>) {
        if text.is_empty() {
            return;
        }
        if !matches!(self.open_block(), Some(Block::Thinking(..))) {
            self.start_block(Block::Thinking(String::new(), None), on_step);
        }
        self.append(text, on_step);
    }

    /// A signature joins the thinking that is open. Redacted thinking is a block of its own.
    fn add_state(&mut self, mut state: OpaqueState, on_step: OnStep<'_>) {
        self.size += state.value.len();
        state.issuer.clone_from(&self.issuer);
        match self.open_block() {
            Some(Block::Thinking(_, own)) if !state.redacted => *own = Some(state),
            _ => self.start_block(Block::Thinking(String::new(), Some(state)), on_step),
        }
        self.close_block(on_step);
    }

    fn add_call(&mut self, mut call: ToolCall, on_step: OnStep<'_>) {
        if call.id.is_empty() {
            call.id = format!("call_{}{}", self.answer.unique, self.call_count);
        }
        self.call_count += 1;
        self.size += call.id.len() + call.name.len();
        if let Some(state) = &mut call.state {
            self.size += state.value.len();
            state.issuer.clone_from(&self.issuer);
        }

        let tool = match self.tool_names.get(&call.name) {
            Some(tool) => tool.clone(),
            None => CallerTool {
                name: call.name.clone(),
                ..CallerTool::default()
            },
        };
        let arguments = std::mem::take(&mut call.arguments);
        self.start_block(Block::Call(call, tool), on_step);
        self.append(&arguments, on_step);
    }

    fn start_block(&mut self, block: Block, on_step: OnStep<'_>) {
        self.begin(on_step);
        self.close_block(on_step);
        self.size += size_of::<Block>();
        self.answer.blocks.push(block);
        self.is_block_open = true;
        if let Some(block) = self.answer.blocks.last() {
            on_step(&self.answer, Step::Open(block));
        }
    }

    /// Adds to the last block's text, or to its arguments if it is a call.
    fn append(&mut self, more: &str, on_step: OnStep<'_>) {
        if more.is_empty() {
            return;
        }
        match self.answer.blocks.last_mut() {
            Some(Block::Text(text) | Block::Thinking(text, _)) => text.push_str(more),
            Some(Block::Call(call, _)) => call.arguments.push_str(more),
            None => return,
        }
        self.size += more.len();
        if let Some(block) = self.answer.blocks.last() {
            on_step(&self.answer, Step::Add(block, more));
        }
    }

    fn close_block(&mut self, on_step: OnStep<'_>) {
        match self.open_block() {
            None => return,
            Some(Block::Call(call, _)) if call.arguments.trim().is_empty() => {
                self.append("{}", on_step)
            }
            Some(_) => {}
        }
        self.is_block_open = false;
        if let Some(block) = self.answer.blocks.last() {
            on_step(&self.answer, Step::Close(block));
        }
    }

    fn end(&mut self, on_step: OnStep<'_>) {
        self.begin(on_step);
        self.close_block(on_step);
        // Several upstreams report a plain stop after their calls.
        if matches!(self.answer.stop, StopReason::Done | StopReason::Calls) {
            self.answer.stop = if self.call_count > 0 {
                StopReason::Calls
            } else {
                StopReason::Done
            };
        }
        self.has_ended = true;
        on_step(&self.answer, Step::End);
    }
}

impl Event {
    pub fn begin(id: &Value, model: &Value) -> Self {
        Self::Begin {
            id: id.as_str().unwrap_or_default().to_owned(),
            model: model.as_str().unwrap_or_default().to_owned(),
        }
    }

    /// Starts a call. If `input` is absent or empty, its arguments follow.
    pub fn call(id: &Value, name: &Value, input: &Value, state: Option<OpaqueState>) -> Self {
        let arguments = match input {
            Value::String(json) => json.clone(),
            Value::Object(fields) if !fields.is_empty() => input.to_string(),
            _ => String::new(),
        };
        Self::Call(ToolCall {
            id: id.as_str().unwrap_or_default().to_owned(),
            name: name.as_str().unwrap_or_default().to_owned(),
            arguments,
            state,
        })
    }

    pub fn failed(error: &Value) -> Self {
        Self::Failed(Fault::from_json(error))
    }

    /// Reports a stop reason that means that the model has failed.
    pub fn stopped_badly(reason: &str) -> Self {
        Self::failed(&format!("the model stopped with: {reason}").into())
    }
}

/// Writes a server-sent event, named after its `type` if it has one.
pub(crate) fn write_event(out: &mut Vec<u8>, event: &Value) {
    if let Some(name) = event["type"].as_str() {
        let _infallible = writeln!(out, "event: {name}");
    }
    write_between(out, "data: ", event, "\n\n");
}

/// Writes one value of an event whose other text is known.
pub(crate) fn write_between(
    out: &mut Vec<u8>,
    before: &str,
    value: &(impl Serialize + ?Sized),
    after: &str,
) {
    out.extend_from_slice(before.as_bytes());
    let _infallible = serde_json::to_writer(&mut *out, value);
    out.extend_from_slice(after.as_bytes());
}
