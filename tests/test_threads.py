"""Solves in several threads end in any order, and leave the libraries as they found them."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from models import verdict, well
from threadpoolctl import threadpool_info

from pyomo_cdt.methods import dual_sdp, nlp_solvers
from pyomo_cdt.runtime import libraries

NEVER = 120  # seconds, after which a thread that waits for the other has hung


class Blas:
    """A library with one limit for the process, or one for each thread."""

    filepath = "blas"

    def __init__(self, is_shared):
        self.state = SimpleNamespace() if is_shared else threading.local()

    @property
    def num_threads(self):
        return getattr(self.state, "limit", 8)

    def set_num_threads(self, limit):
        self.state.limit = limit


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize("wanted", [(1, 1), (1, 4), (8, 1), (4, 8)])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_limit_on_blas_is_restored_in_any_order(is_shared, wanted, order, monkeypatch):
    blas = Blas(is_shared)
    monkeypatch.setattr(
        libraries, "_thread_pools", lambda _: SimpleNamespace(lib_controllers=[blas])
    )
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        threads, blocks = (first, second), [*map(libraries.numerical_limits, wanted)]

        def limit_in(thread):
            return thread.submit(lambda: blas.num_threads).result()

        for thread, block, limit in zip(threads, blocks, wanted):
            thread.submit(block.__enter__).result()
            assert limit_in(thread) == limit or (is_shared and thread is second)
        for k in order:
            threads[k].submit(blocks[k].__exit__, None, None, None).result()
        assert limit_in(first) == limit_in(second) == 8


def blas_threads():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}


@pytest.mark.parametrize(
    ("owner", "name", "method"),
    [(dual_sdp._Program, "_call_solver", "sdp"), (nlp_solvers.optimize, "minimize", "local")],
)
def test_the_solve_that_began_first_ends_first(owner, name, method, monkeypatch):
    monkeypatch.setattr(nlp_solvers, "_cyipopt", lambda: None)
    expected = verdict(well(), method=method)  # imports, which add filters of their own
    real, own = getattr(owner, name), threading.local()

    def paused(*arguments, **options):
        own.inside.set()
        assert own.go_on.wait(NEVER)
        warnings.warn("from a library", stacklevel=1)
        return real(*arguments, **options)

    def solve(inside, go_on):
        own.inside, own.go_on = inside, go_on
        return verdict(well(), method=method)

    monkeypatch.setattr(owner, name, paused)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        filters, threads, running = list(warnings.filters), blas_threads(), []
        with ThreadPoolExecutor(2) as pool:
            for _ in range(2):
                inside, go_on = threading.Event(), threading.Event()
                running.append((pool.submit(solve, inside, go_on), go_on))
                assert inside.wait(NEVER)
            warnings.warn("from the user", stacklevel=1)
            for future, go_on in running:
                go_on.set()
                assert future.result() == expected
        assert blas_threads() == threads and warnings.filters == filters
    assert [str(each.message) for each in seen] == ["from the user"]
