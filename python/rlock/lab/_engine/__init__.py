"""Runs plain Python one shared access at a time, for explore() and run().

CPython cannot copy or compare a running thread, and a search must do both. So the engine
interprets the functions' bytecode, which also exists where there is no source file. It never
changes a real object: writes go to the state's heap, which lies over the real objects. Whatever
has no model here is refused, and never run.

    bytecode    each CPython's instructions, lowered to one small set
    state       threads, heap and store buffers, and the key that tells states apart
    cpu         one thread's view of memory, and where its step ends
    machine     the interpreter
    objects, containers, atomics    models of what is written in C
    prelude     models that may take several steps, in Python that the machine interprets
    variables   which names the threads assign; reading any other is no step
    drift       counters that grow without bound
    experiment  the threads to run, and the verdict on a state
    search      the graph of states, its deadlocks and its fair cycles
    trace       a schedule, replayed into steps that people can read
    outcomes    the search and the single run, from start to verdict
"""
