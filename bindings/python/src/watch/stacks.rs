//! Python stacks, and a bounded table that numbers them.

use std::collections::HashMap;

use pyo3::ffi;
use pyo3::prelude::*;

const MAX_STACKS: usize = 16_384;

/// A place in [`Stacks`], or `None` if there was no room or nobody saw it.
pub type StackId = Option<u32>;

/// The caller's innermost frames.
pub struct Stack<'py> {
    codes: Vec<Bound<'py, PyAny>>,
    /// The address of each code object, and the line.
    key: Vec<(usize, i32)>,
}

impl<'py> Stack<'py> {
    /// This can start a garbage collection, and so run any Python code.
    pub fn capture(py: Python<'py>, depth: usize) -> Self {
        let mut stack = Self { codes: Vec::with_capacity(depth), key: Vec::with_capacity(depth) };
        // SAFETY: attached. The result is borrowed, or null without an error.
        let mut next =
            unsafe { Bound::from_borrowed_ptr_or_opt(py, ffi::PyEval_GetFrame().cast()) };
        while let Some(object) = next.take() {
            let frame = object.as_ptr().cast();
            // SAFETY: a live frame of this thread. Its code is a new reference, and never null.
            let (code, line) = unsafe {
                let code = Bound::from_owned_ptr(py, ffi::PyFrame_GetCode(frame).cast());
                (code, ffi::PyFrame_GetLineNumber(frame))
            };
            stack.key.push((code.as_ptr().addr(), line));
            stack.codes.push(code);
            if stack.key.len() < depth {
                // SAFETY: as above. The result is a new reference, or null.
                next =
                    unsafe { Bound::from_owned_ptr_or_opt(py, ffi::PyFrame_GetBack(frame).cast()) };
                if next.is_none() {
                    // Out of memory, the stack is only shorter.
                    drop(PyErr::take(py));
                }
            }
        }
        stack
    }
}

#[derive(Default)]
pub struct Stacks {
    numbers: HashMap<Box<[(usize, i32)]>, u32>,
    /// Holding the code objects keeps their addresses from being used again.
    pub frames: Vec<Vec<(Py<PyAny>, i32)>>,
    pub dropped: u64,
}

impl Stacks {
    pub fn number(&mut self, stack: &Stack<'_>, depth: usize) -> StackId {
        let key = &stack.key[..stack.key.len().min(depth)];
        if let Some(&number) = self.numbers.get(key) {
            return Some(number);
        }
        if self.frames.len() == MAX_STACKS {
            self.dropped += 1;
            return None;
        }
        let number = self.frames.len() as u32;
        let frames = stack.codes.iter().zip(key);
        self.frames.push(frames.map(|(code, &(_, line))| (code.clone().unbind(), line)).collect());
        self.numbers.insert(key.into(), number);
        Some(number)
    }
}
