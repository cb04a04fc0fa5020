import os
from pathlib import Path

# Set before torch or transformers is imported, and inherited by every process that a test starts.
os.environ.update(
    GLOO_SOCKET_IFNAME="lo",
    HF_HUB_OFFLINE="1",  # tests/trained fetches its model in a process of its own
    MASTER_ADDR="127.0.0.1",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    PYTHONPATH=os.pathsep.join(filter(None, [str(Path(__file__).parent), os.getenv("PYTHONPATH")])),
)
