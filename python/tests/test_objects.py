"""The classes as Python objects: construction, subclasses, references and introspection."""

import contextlib
import copy
import gc
import inspect
import pydoc
import sys
import sysconfig
import threading
import weakref
from unittest import mock

import pytest
import rlock
from support import LOCKS, Task, output_of, until

# The arguments to build each class with.
CLASSES = {
    **{getattr(rlock, name): () for name in rlock.__all__ if inspect.isclass(getattr(rlock, name))},
    rlock.AtomicArray: (bytearray(8),),
    rlock.Barrier: (1,),
    rlock.shared.Lock: (),
    rlock.shared.AtomicInt: (),
}
del CLASSES[rlock.BrokenBarrierError], CLASSES[rlock.DeadlockError]
every_class = pytest.mark.parametrize(
    "cls", CLASSES, ids=lambda cls: f"{cls.__module__}.{cls.__name__}"
)


def disturb(thing):
    """Takes it out of its first state."""
    for method, args in [("acquire", ()), ("set", ()), ("abort", ()), ("swap", (True,))]:
        if hasattr(thing, method) and not isinstance(thing, rlock.AtomicArray):
            getattr(thing, method)(*args)
    if isinstance(thing, rlock.RWLock):
        thing.write().acquire()
    if isinstance(thing, rlock.WaitGroup):
        thing.add()
    if isinstance(thing, rlock.AtomicArray):
        thing.release()


@every_class
def test_a_second_init_changes_nothing(cls):
    thing = cls(*CLASSES[cls])
    fresh = repr(thing)
    disturb(thing)
    disturbed = repr(thing)
    with contextlib.suppress(RuntimeError):
        thing.__init__(*CLASSES[cls])
    assert repr(thing) == disturbed != fresh
    if cls is rlock.shared.Lock:
        thing.release()


@every_class
def test_a_subclass_can_have_its_own_constructor_and_is_collected_in_a_cycle(cls):
    class Labelled(cls):
        def __init__(self, label, *, colour):
            super().__init__(*CLASSES[cls])
            self.label, self.colour, self.loop = label, colour, getattr(self, "__enter__", self)

    thing = Labelled("a", colour="red")
    assert (thing.label, thing.colour) == ("a", "red")
    assert repr(thing)
    reference = weakref.ref(thing)
    del thing
    gc.collect()
    assert reference() is None


@every_class
def test_a_weak_reference_ends_with_the_object(cls):
    thing, ended = cls(*CLASSES[cls]), []
    reference = weakref.ref(thing, ended.append)
    assert reference() is thing
    del thing
    assert ended == [reference]


@every_class
def test_unknown_arguments_are_refused(cls):
    with pytest.raises(TypeError):
        cls(*CLASSES[cls], nonsense=1)
    with pytest.raises(TypeError):
        cls(1, 2, 3, 4)


@pytest.mark.parametrize(
    ("cls", "method"),
    [
        (rlock.Semaphore, "acquire"),
        (rlock.Condition, "__enter__"),
        (rlock.RWLock, "read"),
        (rlock.AtomicInt, "add"),
        (rlock.AtomicArray, "__len__"),
        (rlock.shared.Lock, "acquire"),
        (rlock.shared.AtomicInt, "load"),
    ],
)
def test_an_object_that_skipped_init_says_so(cls, method):
    with pytest.raises(RuntimeError, match="__init__"):
        getattr(cls.__new__(cls), method)()


@every_class
def test_only_shared_objects_can_be_copied(cls):
    thing = cls(*CLASSES[cls])
    if cls.__module__ == "rlock.shared":
        assert type(copy.deepcopy(thing)) is cls
    else:
        with pytest.raises(TypeError):
            copy.deepcopy(thing)


def test_cycles_through_values_locks_and_attributes_are_collected():
    class Lock(rlock.Lock):
        pass

    value, lock, event, semaphore = rlock.AtomicValue(), Lock(), rlock.Event(), rlock.Semaphore()
    marker = object()
    value.store((value, marker))
    lock.condition = rlock.Condition(lock)
    lock.marker = marker
    event.loop, semaphore.loop = (event, marker), (semaphore.__enter__, marker)
    reference = rlock.AtomicRef()
    reference.store((reference, marker))
    before = sys.getrefcount(marker)
    del value, lock, event, semaphore, reference
    gc.collect()
    assert sys.getrefcount(marker) == before - 5


def test_a_cycle_through_an_arrays_buffer_is_collected():
    class Memory(bytearray):
        pass

    memory, marker = Memory(8), object()
    memory.arrays = rlock.AtomicArray(memory), rlock.AtomicArray(memoryview(memory)), marker
    gc.collect()
    assert memory.arrays[0].add(0) == memory.arrays[1].load(0) == 1
    before = sys.getrefcount(marker)
    del memory
    gc.collect()
    assert sys.getrefcount(marker) == before - 1


@pytest.mark.parametrize(
    "link", ["AtomicValue", "AtomicRef", "Condition", "Event", "BoundedSemaphore", "ring"]
)
def test_a_long_chain_is_freed_on_a_small_stack(link):
    source = """
        import gc, sys, threading
        import rlock

        class End(rlock.Lock):
            def __del__(self):
                print("freed")

        def extend(chain, link=sys.argv[1]):
            if link in ("AtomicValue", "ring"):
                return rlock.AtomicValue(chain)
            if link in ("AtomicRef", "Condition"):
                return getattr(rlock, link)(chain)
            holder = getattr(rlock, link)()
            holder.rest = chain
            return holder

        def build_and_drop():
            chain = end = End()
            for _ in range(500_000 if sys.argv[1] == "AtomicValue" else 50_000):
                chain = extend(chain)
            if sys.argv[1] == "ring":
                end.start = chain
            del end, chain
            if sys.argv[1] == "ring":
                gc.collect()
            print("done")

        gc.disable()
        threading.stack_size(2 << 20)
        threading.Thread(target=build_and_drop).start()
    """
    assert output_of(source, link).split() == ["freed", "done"]


def test_an_object_lets_go_at_once_even_inside_a_finaliser():
    memory, resized = bytearray(8), []

    class User:
        def __del__(self):
            rlock.AtomicArray(memory).add(0)
            memory.append(0)
            resized.append(True)

    rlock.AtomicValue(User())
    assert resized


@pytest.mark.parametrize("kind", LOCKS)
def test_the_context_methods_behave_as_ordinary_methods(kind):
    lock = LOCKS[kind]()
    before = sys.getrefcount(lock)
    with contextlib.ExitStack() as stack:
        assert stack.enter_context(lock) is True
        assert lock.locked()
    assert lock.__enter__.__self__ is lock
    assert lock.__exit__.__name__ == "__exit__"
    for call in [
        lambda: lock.__enter__(1),
        lambda: lock.__enter__(blocking=False),
        lambda: type(lock).__enter__(3),
        lambda: vars(type(lock))["__enter__"](),
        lambda: vars(type(lock))["__enter__"].__get__(3),
    ]:
        with pytest.raises(TypeError):
            call()
    assert not lock.locked()
    assert sys.getrefcount(lock) == before


def test_a_subclass_override_is_used_by_a_condition():
    class Counting(rlock.Lock):
        releases = 0

        def release(self):
            self.releases += 1
            super().release()

    lock = Counting()
    lock.acquire()
    assert not rlock.Condition(lock).wait(0)
    assert (lock.releases, lock.locked()) == (1, True)


def _enter(thing):
    with thing:
        pass


def _notify_all(condition):
    waiting = []

    def wait():
        with condition:
            waiting.append(True)
            return condition.wait()

    tasks = [Task(wait), Task(wait)]
    until(lambda: len(waiting) == 2)
    with condition:
        condition.notify_all()
    assert all(task.result() for task in tasks)


def _wait_for(condition):
    with condition:
        condition.wait_for(list, 0)


@pytest.mark.parametrize("on_instance", [False, True])
@pytest.mark.parametrize(
    ("name", "method", "use"),
    [
        ("Semaphore", "release", _enter),
        ("BoundedSemaphore", "release", _enter),
        ("Condition", "notify", _notify_all),
        ("Condition", "wait", _wait_for),
    ],
)
def test_an_override_is_called_as_threading_calls_it(name, method, use, on_instance):
    def calls_in(module):
        base = getattr(module, name)
        thing = base() if on_instance else type("Derived", (base,), {})()
        spy = mock.Mock(wraps=getattr(thing, method))
        setattr(thing if on_instance else type(thing), method, spy)
        use(thing)
        return spy.call_args_list

    assert calls_in(rlock) == calls_in(threading) != []


def test_an_array_is_released_through_an_override():
    class Flushing(rlock.AtomicArray):
        def release(self):
            self.store(0, 7)
            super().release()

    memory = bytearray(8)
    _enter(Flushing(memory))
    memory.append(0)
    assert memory[0] == 7


@every_class
def test_help_shows_a_docstring_and_a_signature_for_everything(cls):
    assert cls.__doc__.splitlines()[0] in pydoc.render_doc(cls, renderer=pydoc.plaintext)
    for name, member in inspect.getmembers(cls):
        if not name.startswith("_"):
            assert member.__doc__, name
            assert not callable(member) or "self" in inspect.signature(member).parameters


def test_importing_loads_no_other_package():
    source = """
        import sys
        before = set(sys.modules)
        import rlock
        loaded = {name.partition(".")[0] for name in set(sys.modules) - before}
        print(loaded - sys.stdlib_module_names)
    """
    assert output_of(source) == "{'rlock'}"


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="this build has a GIL")
def test_importing_leaves_the_gil_off():
    assert output_of("import rlock, sys; print(sys._is_gil_enabled())") == "False"
