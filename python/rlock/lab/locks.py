"""The classic locks as short classes, with the broken steps on the way to them.

    lab.explore(lab.locks.Peterson, memory="tso")
    print(inspect.getsource(lab.locks.Peterson))

To change one, subclass it, or paste it into a cell after `from rlock import AtomicInt, AtomicRef,
lab`. Each keeps its weakness, which is the lesson: use `rlock.Lock` in a program.
"""

from __future__ import annotations

from .. import lab
from .._rlock import AtomicInt, AtomicRef

# Loads and stores alone.


class Flag:
    """Broken: two threads can both see the flag clear before either sets it."""

    def __init__(self) -> None:
        self.flag = 0

    def acquire(self) -> None:
        while self.flag == 1:
            pass
        self.flag = 1

    def release(self) -> None:
        self.flag = 0


class TwoFlags:
    """Broken: each of two threads raises its flag before it looks, so both can wait for ever."""

    def __init__(self) -> None:
        self.wants = [False, False]

    def acquire(self) -> None:
        me = lab.thread_index()
        self.wants[me] = True
        while self.wants[1 - me]:
            pass

    def release(self) -> None:
        self.wants[lab.thread_index()] = False


class Dekker:
    """For two threads. When both want the lock, the one whose turn it is not lowers its flag."""

    def __init__(self) -> None:
        self.wants = [False, False]
        self.turn = 0

    def acquire(self) -> None:
        me = lab.thread_index()
        self.wants[me] = True
        while self.wants[1 - me]:
            if self.turn != me:
                self.wants[me] = False
                while self.turn != me:
                    pass
                self.wants[me] = True

    def release(self) -> None:
        me = lab.thread_index()
        self.turn = 1 - me
        self.wants[me] = False


class FencedDekker(Dekker):
    """Dekker's lock for x86: the other thread sees our flag before we look at theirs."""

    def acquire(self) -> None:
        me = lab.thread_index()
        self.wants[me] = True
        lab.fence()
        while self.wants[1 - me]:
            if self.turn != me:
                self.wants[me] = False
                while self.turn != me:
                    pass
                self.wants[me] = True
                lab.fence()


class Peterson:
    """For two threads. Each offers the turn to the other, and the last to offer it waits."""

    def __init__(self) -> None:
        self.wants = [False, False]
        self.turn = 0

    def acquire(self) -> None:
        me = lab.thread_index()
        other = 1 - me
        self.wants[me] = True
        self.turn = other
        while self.wants[other] and self.turn == other:
            pass

    def release(self) -> None:
        self.wants[lab.thread_index()] = False


class FencedPeterson(Peterson):
    """Peterson's lock for x86: both stores reach memory before the loads."""

    def acquire(self) -> None:
        me = lab.thread_index()
        other = 1 - me
        self.wants[me] = True
        self.turn = other
        lab.fence()
        while self.wants[other] and self.turn == other:
            pass


# Spinning on an atomic instruction.


class TestAndSet:
    """Stores 1 and reads the old value in one step, so only one thread sees the 0."""

    def __init__(self) -> None:
        self.flag = AtomicInt(0)

    def acquire(self) -> None:
        while self.flag.swap(1) == 1:
            pass

    def release(self) -> None:
        self.flag.store(0)


class TestAndTestAndSet(TestAndSet):
    """Waits with loads, which leave the cache line shared, and swaps once the lock looks free."""

    def acquire(self) -> None:
        while True:
            while self.flag.load() == 1:
                pass
            if self.flag.swap(1) == 0:
                return


class CompareAndSwap:
    """Stores 1 only if the flag is 0. One attempt is a try-lock."""

    def __init__(self) -> None:
        self.flag = AtomicInt(0)

    def try_acquire(self) -> bool:
        return self.flag.compare_exchange(0, 1) == 0

    def acquire(self) -> None:
        while not self.try_acquire():
            pass

    def release(self) -> None:
        self.flag.store(0)


class LoadLinked(TestAndSet):
    """The conditional store fails if another thread has stored to the flag since our load."""

    def acquire(self) -> None:
        while True:
            while self.flag.load_linked() == 1:
                pass
            if self.flag.store_conditional(1):
                return


class Yield(TestAndSet):
    """Gives up the CPU after each failure, so that a preempted holder runs sooner."""

    def acquire(self) -> None:
        while self.flag.swap(1) == 1:
            lab.yield_()


# Spinning in order of arrival.


class Ticket:
    """Takes a number, and spins until that number is served. Nobody starves."""

    def __init__(self) -> None:
        self.next = AtomicInt(0)
        self.serving = 0

    def acquire(self) -> None:
        mine = self.next.fetch_add(1)
        while self.serving != mine:
            pass

    def release(self) -> None:
        # Only the holder writes it, so this add need not be atomic.
        self.serving += 1


class RacyTicket(Ticket):
    """Broken: with a load and a store in place of fetch_add, two threads can draw one number."""

    def acquire(self) -> None:
        mine = self.next.load()
        self.next.store(mine + 1)
        while self.serving != mine:
            pass


class Node:
    """A thread's place in the queue of an MCS lock."""

    def __init__(self) -> None:
        self.next: Node | None = None
        self.granted = False


class MCS:
    """Mellor-Crummey and Scott's queue: each waiter spins on a node of its own."""

    def __init__(self) -> None:
        self.tail: AtomicRef[Node | None] = AtomicRef(None)
        self.holder = Node()

    def acquire(self) -> None:
        node = Node()
        ahead = self.tail.swap(node)
        if ahead is not None:
            ahead.next = node
            while not node.granted:
                pass
        self.holder = node

    def release(self) -> None:
        node = self.holder
        if self.tail.compare_and_swap(node, None):
            return
        # A waiter becomes the tail first, and links itself in a moment later.
        while node.next is None:
            pass
        node.next.granted = True


class HastyMCS(MCS):
    """Broken: release does not wait for the link, and so can miss a waiter."""

    def release(self) -> None:
        node = self.holder
        if not self.tail.compare_and_swap(node, None) and node.next is not None:
            node.next.granted = True


# Sleeping in a queue.


class Queue:
    """Waiters park in a queue, and release hands the lock to the first.

    The queue is fair, but a thread can starve at the guard, on its way to the queue.
    """

    def __init__(self) -> None:
        self.guard = TestAndSet()
        self.held = False
        self.waiters: list[int] = []

    def acquire(self) -> None:
        self.guard.acquire()
        if not self.held:
            self.held = True
            self.guard.release()
        else:
            self.waiters.append(lab.thread_index())
            lab.setpark()  # From here on, an unpark is remembered.
            self.guard.release()
            lab.park()

    def release(self) -> None:
        self.guard.acquire()
        if self.waiters:
            lab.unpark(self.waiters.pop(0))  # It stays held, for that waiter.
        else:
            self.held = False
        self.guard.release()


class QueueWithoutSetpark(Queue):
    """Broken: an unpark that comes just before the park is lost."""

    def acquire(self) -> None:
        self.guard.acquire()
        if not self.held:
            self.held = True
            self.guard.release()
        else:
            self.waiters.append(lab.thread_index())
            self.guard.release()
            lab.park()


# Sleeping on a futex: wait(value) sleeps only if the word still has that value.


class FutexNaive:
    """The word does not say whether anyone sleeps, so every release makes a system call."""

    def __init__(self) -> None:
        self.word = AtomicInt(0)

    def acquire(self) -> None:
        while self.word.compare_exchange(0, 1) != 0:
            self.word.wait(1)

    def release(self) -> None:
        self.word.store(0)
        self.word.wake()


class Futex3State:
    """The word is 0 if free, 1 if held, and 2 if held with possible sleepers, as in glibc."""

    def __init__(self) -> None:
        self.word = AtomicInt(0)

    def acquire(self) -> None:
        if self.word.compare_exchange(0, 1) == 0:
            return
        # A waiter cannot know that it is the last, so it takes the lock as 2.
        while self.word.swap(2) != 0:
            self.word.wait(2)

    def release(self) -> None:
        if self.word.swap(0) == 2:
            self.word.wake()


class ForgetfulFutex(Futex3State):
    """Broken for three threads: a woken waiter takes the lock as 1, and forgets the others."""

    def acquire(self) -> None:
        while self.word.compare_exchange(0, 1) != 0:
            self.word.compare_exchange(1, 2)
            self.word.wait(2)


class FutexCount:
    """Bit 31 is the lock, and the bits below it count the waiters, as in an older glibc."""

    HELD = 1 << 31

    def __init__(self) -> None:
        self.word = AtomicInt(0)

    def acquire(self) -> None:
        if not self.word.fetch_or(self.HELD) & self.HELD:
            return
        self.word.fetch_add(1)
        while self.word.fetch_or(self.HELD) & self.HELD:
            seen = self.word.load()
            if seen & self.HELD:
                self.word.wait(seen)
        self.word.fetch_add(-1)

    def release(self) -> None:
        if self.word.fetch_add(-self.HELD) != self.HELD:
            self.word.wake()


class TwoPhase(Futex3State):
    """Tries `spins` times, in the hope that the holder is about to finish, and then sleeps."""

    def __init__(self, spins: int = 2) -> None:
        self.word = AtomicInt(0)
        self.spins = spins

    def acquire(self) -> None:
        for _ in range(self.spins):
            if self.word.compare_exchange(0, 1) == 0:
                return
        while self.word.swap(2) != 0:
            self.word.wait(2)


class QueueSemaphore:
    """A sleeping semaphore whose waiters choose their end of the queue. Go's types sleep on one."""

    def __init__(self, permits: int = 1) -> None:
        self.guard = TestAndSet()
        self.permits = permits
        self.waiters: list[int] = []

    def acquire(self, at_front: bool = False) -> None:
        self.guard.acquire()
        if self.permits > 0:
            self.permits -= 1
            self.guard.release()
            return
        if at_front:
            self.waiters.insert(0, lab.thread_index())
        else:
            self.waiters.append(lab.thread_index())
        lab.setpark()
        self.guard.release()
        lab.park()

    def release(self) -> None:
        self.guard.acquire()
        if self.waiters:
            lab.unpark(self.waiters.pop(0))
        else:
            self.permits += 1
        self.guard.release()


class Go:
    """Go's mutex: newcomers may barge, until a waiter starves. Then release hands the lock over.

    Go spins first, and calls a wait of 1 ms starvation. The lab has no clock, so here a waiter
    starves once it has woken to find the lock taken.
    """

    # AWAKE: a waiter has been woken, so release need not wake another.
    # STARVING: the lock belongs to the first waiter, even while HELD is clear.
    # The bits from WAITER up count the sleepers.
    HELD, AWAKE, STARVING, WAITER = 1, 2, 4, 8

    def __init__(self) -> None:
        self.state = AtomicInt(0)
        self.sleepers = QueueSemaphore(0)

    def acquire(self) -> None:
        woken = False
        while True:
            old = self.state.load()
            free = not old & (self.HELD | self.STARVING)
            new = old | self.HELD if free else old + self.WAITER
            if woken:
                new &= ~self.AWAKE
                if not free:
                    new |= self.STARVING
            if self.state.compare_exchange(old, new) != old:
                continue
            if free:
                return
            self.sleepers.acquire(at_front=woken)
            old = self.state.load()
            if old & self.STARVING:
                # The lock is ours. Barging resumes if we did not starve, or nobody else waits.
                resume = self.STARVING if not woken or old < 2 * self.WAITER else 0
                self.state.fetch_add(self.HELD - self.WAITER - resume)
                return
            woken = True

    def release(self) -> None:
        old = self.state.fetch_add(-self.HELD) - self.HELD
        if old & self.STARVING:
            self.sleepers.release()
            return
        while old >= self.WAITER and not old & (self.HELD | self.AWAKE | self.STARVING):
            if self.state.compare_exchange(old, (old - self.WAITER) | self.AWAKE) == old:
                self.sleepers.release()
                return
            old = self.state.load()


# Beyond one holder.


class SpinSemaphore:
    """Keeps its permits in one atomic. Explore it with `threads=3, permits=2`."""

    def __init__(self, permits: int = 2) -> None:
        self.permits = AtomicInt(permits)

    def acquire(self) -> None:
        while True:
            left = self.permits.load()
            if left > 0 and self.permits.compare_exchange(left, left - 1) == left:
                return

    def release(self) -> None:
        self.permits.fetch_add(1)


class RacySemaphore(SpinSemaphore):
    """Broken: each step is atomic, but two threads can both see the last permit."""

    def acquire(self) -> None:
        while self.permits.load() <= 0:
            pass
        self.permits.fetch_add(-1)


class WaitGroup:
    """Go's wait group. One word has the count in its high half, and the waiters in its low half."""

    ONE = 1 << 32

    def __init__(self, count: int = 0) -> None:
        self.state = AtomicInt(count * self.ONE)
        self.sleepers = QueueSemaphore(0)

    def add(self, n: int = 1) -> None:
        count, waiters = divmod(self.state.add(n * self.ONE), self.ONE)
        if count < 0:
            raise ValueError("the wait group's count is below zero")
        if count == 0 and waiters:
            self.state.store(0)
            for _ in range(waiters):
                self.sleepers.release()

    def done(self) -> None:
        self.add(-1)

    def wait(self) -> None:
        while (old := self.state.load()) >= self.ONE:
            if self.state.compare_exchange(old, old + 1) == old:
                self.sleepers.acquire()
                return
