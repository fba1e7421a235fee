"""Several processes take the batches in turn, and meet only at the end."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")
_CONNECTING, _PATIENCE = timedelta(seconds=10), timedelta(days=30)


def own_share(given: tuple[int, int] | None) -> tuple[int, int]:
    """This process's rank, and their number."""
    return (given[0] - 1, given[1]) if given else _under_torchrun()


def _under_torchrun() -> tuple[int, int]:
    """Cluster jobs set `RANK` for other programs too, so by itself it does not count."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return 0, 1
    return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def shared_map(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`work` on every item. Under `torchrun` ranks share the items, and each gets all results."""
    if _under_torchrun()[1] > 1 and not dist.is_initialized():
        dist.init_process_group("gloo", timeout=timedelta(days=1))
    if not dist.is_initialized():
        return [work(item) for item in items]
    ranks = dist.get_world_size()
    shares: list[Any] = [None] * ranks
    dist.all_gather_object(
        shares, [work(items[n]) for n in range(dist.get_rank(), len(items), ranks)]
    )
    return [shares[n % ranks][n // ranks] for n in range(len(items))]


def sign_off(failed: bool) -> None:
    """torchrun ends all ranks when one reports a failure, so such a rank waits for the others."""
    rank, ranks = _under_torchrun()
    if ranks == 1 or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        return
    # The launcher's store goes with the first node, which may have finished long ago.
    with suppress(dist.DistError):
        place = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
        store = dist.TCPStore(*place, timeout=_CONNECTING)
        launch = f"torchdeblur/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
        # A launch may run the command several times.
        run = f"{launch}/{store.add(f'{launch}/runs of {rank}', 1)}"
        if store.add(f"{run}/finished", 1) == ranks:
            store.set(f"{run}/all", "")
        elif failed:
            store.wait([f"{run}/all"], _PATIENCE)
