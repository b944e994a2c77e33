//! Skips a stack's lock wrappers to find the frame that a reader cares about, and formats frames.
//!
//! Wrappers are recognised here by name. [`super::holders`] can do better for a hold, by comparing
//! its lock and unlock stacks, but an `init`, a cond wait or a call in a finding has only one
//! stack. Suppression entries contain the frame that is chosen here, so changing these names
//! changes what they match.

use crate::model::Frame;

/// Functions with these names only forward a call to a lock. Class, case and underscores are
/// ignored.
const WRAPPERS: [&str; 19] = [
    "lock",
    "unlock",
    "trylock",
    "lockinternal",
    "readlock",
    "writelock",
    "readunlock",
    "writeunlock",
    "lockshared",
    "unlockshared",
    "wait",
    "timedwait",
    "waitinternal",
    "timedwaitinternal",
    "signal",
    "signalall",
    "notify",
    "mutex",
    "rwmutex",
];
/// A function is also a wrapper if its name ends in one of these and then one of [`VERBS`], as
/// `sqlite3_mutex_enter`, `g_rec_mutex_init` and `apr_thread_cond_wait` do.
const OBJECTS: [&str; 6] = ["mutex", "lock", "cond", "condvar", "sem", "semaphore"];
const VERBS: [&str; 24] = [
    "init",
    "create",
    "new",
    "alloc",
    "lock",
    "trylock",
    "timedlock",
    "rdlock",
    "wrlock",
    "readerlock",
    "writerlock",
    "unlock",
    "readerunlock",
    "writerunlock",
    "enter",
    "leave",
    "guard",
    "wait",
    "timedwait",
    "waituntil",
    "signal",
    "broadcast",
    "post",
    "implnew",
];

/// The templates through which C++'s libraries call a lambda. An optimiser inlines the lambda there,
/// and without debugging information its code has only this name.
const INVOKERS: [&str; 6] = [
    "std::thread::_State_impl<",
    "std::_Function_handler<",
    "std::once_flag::_Prepare_execution::",
    "std::__1::__thread_proxy",
    "std::__1::__function::__func<",
    "std::__1::__async_assoc_state<",
];

/// How many frames without a symbol may count as part of the wrapper that called them.
const MAX_NAMELESS: usize = 2;

/// Whether a name's last words are an object and a verb. `block_init` is no `lock_init`.
fn is_object_and_verb(name: &str) -> bool {
    let starts_word = |at: usize| {
        let (before, word) = name.split_at(at);
        !before.ends_with(char::is_alphabetic) || word.starts_with(char::is_uppercase)
    };
    name.char_indices().filter(|&(at, _)| starts_word(at)).any(|(at, _)| {
        let words = name[at..].replace('_', "").to_lowercase();
        let words =
            ["rw", "spin"].iter().fold(&*words, |rest, it| rest.strip_prefix(it).unwrap_or(rest));
        OBJECTS.iter().filter_map(|object| words.strip_prefix(object)).any(|it| VERBS.contains(&it))
    })
}

pub fn is_in_libc(frame: &Frame) -> bool {
    frame.module.as_ref().is_some_and(|path| file_name(path).starts_with("libc.so"))
}

pub fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

impl Frame {
    /// Whether it is in Python's or C++'s library, or in `rlock.hpp`.
    fn is_library(&self) -> bool {
        self.library.unwrap_or_else(|| {
            self.function.as_ref().is_some_and(|function| {
                let is_lambda =
                    self.file.is_none() && INVOKERS.iter().any(|it| function.starts_with(it));
                function.starts_with("std::") && !is_lambda
                    || function.starts_with("__gthread")
                    || function.starts_with("rlock::")
                    || self.file.as_ref().is_some_and(|file| file.contains("/include/c++/"))
            })
        })
    }

    fn is_wrapper(&self) -> bool {
        let is_named_so = |function: &String| {
            let last = function.rsplit("::").next().unwrap_or(function);
            let plain = last.replace(['_', '~'], "").to_lowercase();
            WRAPPERS.contains(&plain.as_str()) || is_object_and_verb(last)
        };
        self.is_library()
            || self.library.is_none() && self.function.as_ref().is_some_and(is_named_so)
    }

    /// `function (file:line)`, or as near as is known. It is not escaped.
    pub fn describe(&self) -> String {
        let place = match (&self.file, self.line, &self.module) {
            (Some(file), Some(line), _) => format!("{}:{line}", file_name(file)),
            (_, _, Some(module)) => format!("{}+{:#x}", file_name(module), self.offset),
            _ => format!("{:#x}", self.offset),
        };
        self.function.as_ref().map_or(place.clone(), |function| format!("{function} ({place})"))
    }
}

/// The stack from its first frame that is not a wrapper; all of it if there is none. A stripped
/// library's nameless function counts as part of the wrapper that called it.
pub fn skip_wrappers(stack: &[Frame]) -> &[Frame] {
    let is_wrapping = |at: usize| {
        let same_module = stack[at..].iter().take_while(|it| it.module == stack[at].module);
        let named = same_module.take(MAX_NAMELESS + 1).find(|it| it.function.is_some());
        named.is_some_and(Frame::is_wrapper)
    };
    &stack[(0..stack.len()).find(|&at| !is_wrapping(at)).unwrap_or(0)..]
}

/// The stack from its first frame outside the language's library; all of it if there is none.
pub fn skip_libraries(stack: &[Frame]) -> &[Frame] {
    &stack[stack.iter().position(|frame| !frame.is_library()).unwrap_or(0)..]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_outside(names: &[&str]) -> usize {
        let frame = |name: &&str| Frame {
            function: Some(name.to_string()).filter(|name| !name.is_empty()),
            ..Frame::default()
        };
        names.len() - skip_wrappers(&Vec::from_iter(names.iter().map(frame))).len()
    }

    #[test]
    fn wrappers_are_known_by_whole_words() {
        for name in
            ["apr_thread_mutex_create", "g_rw_lock_init", "pthreadMutexEnter", "uv_rwlock_rdlock"]
        {
            assert_eq!(first_outside(&[name, "main"]), 1, "{name}");
        }
        for name in ["block_init", "clock_new", "second_wait", "mutex_statistics"] {
            assert_eq!(first_outside(&[name, "main"]), 0, "{name}");
        }
    }

    #[test]
    fn a_nameless_frame_goes_with_its_caller() {
        assert_eq!(first_outside(&["", "g_rec_mutex_init", "", "main"]), 2);
    }
}
