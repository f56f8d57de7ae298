"""kofn's own encoder, workers and decoder in one process, in simulated time.

Only the surroundings are simulated: time, chance, threads, the store and the way between machines.

    with simulated_cluster() as cluster:                    # A kofn.Cluster, with no process and no waiting.
        M = cluster.encode(A, 6, 2)
        run = M.multiply(x, slow={1: 600}, fail=[2])        # Takes a millisecond of simulated time.
        with held_back(cluster, 0, until_heard=[3]):        # A race, written as its order of events.
            run = M.multiply(x, corrupt=[3], slow={1: 600})

Workers that have no fault all answer at the same moment, so the decoder hears every one of them.
``simulated_cluster(tmp_path)`` keeps its store in a directory, where a test can damage it.

Code that takes a ``Clock`` can be tested by itself:

    with World() as world:
        clock = world.machine("caller", offset=3600)        # A Clock that is an hour ahead.
        clock.start(action, "name")                         # A thread, which runs while the test waits.
        clock.sleep(300)                                    # Returns at once; world.now is now 300.

``python -m tests.simulation FIRST COUNT`` runs a range of seeds. The suite runs the first thousand.

| Module | Holds |
|---|---|
| ``world`` | The scheduler, the machines with their clocks, and seeded entropy |
| ``memory_store`` | A store in memory |
| ``local`` | The backend behind ``simulated_cluster`` |
| ``cloud`` | A stack on a simulated AWS, for executions and direct calls. Its docstring shows its use |
| ``console`` | Starts executions on that stack from their JSON input |
| ``network`` | The way to AWS, and the rules by which a test delays or refuses requests |
| ``s3``, ``functions``, ``ec2``, ``state_machine`` | The services |
| ``scenario``, ``faults``, ``seeds`` | What a seed draws, how its faults are caused, and how it is judged |
"""

from tests.simulation.local import SimulatedBackend, held_back, simulated_cluster
from tests.simulation.memory_store import MemoryStore
from tests.simulation.world import Hang, Machine, SeededEntropy, World

__all__ = [
    "Hang",
    "Machine",
    "MemoryStore",
    "SeededEntropy",
    "SimulatedBackend",
    "World",
    "held_back",
    "simulated_cluster",
]
