import gc
import os

import pytest
import torch

# The tests run in parallel processes, and their images are too small to share among threads.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
# The back end that everyone has. The tests of the other one ask for it.
os.environ["TORCHDEBLUR_FFT"] = "torch"
# glibc would give each freed tensor's pages back, and fault them in again for the next.
os.environ |= {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
# Tracing makes so many objects that the collector would walk all of torch again and again.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
