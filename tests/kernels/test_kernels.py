"""The compiled loops against NumPy and mpmath, and their cache."""

import os
import re
import subprocess
import sys
from unittest import mock

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from support import as_if_large, line, parallel, rectangle, run, script, walker_of
from test_slopes import TEXTS, compiled

import lyapschmidt as ls
from lyapschmidt.formulas.intervals import INTERVALS, OUTWARD, Interval
from lyapschmidt.formulas.program import NUMBERS
from lyapschmidt.kernels import compiler, kernel, processor, source, tracing
from lyapschmidt.kernels.kernel import Kernel
from lyapschmidt.kernels.source import Result
from lyapschmidt.support.arrays import EPS

ODD = np.array([0.0, -0.0, 1, -1, 0.3, -2.5, 40, -40, 800, -800, 1e-300, 1e300, -1e300, np.inf, -np.inf, np.nan])
ARITIES = {"add": 2, "multiply": 2, "power": 2, "atan2": 2, "larger": 2, "branch": 3}
TRACEABLE = [name for name in NUMBERS if name != "whole_power" and not name.startswith("bessel")]
ANSWER = "int answer(void) { return 42; }"


def in_c(pointwise, *fields):
    """All the outputs of pointwise code, from one kernel: they are chosen among by a number for each row."""
    count = len(np.atleast_2d(np.broadcast_arrays(*pointwise(*fields))))
    loop, result = Kernel(count), np.zeros((count, len(fields[0])))
    chosen, row = 0.0, loop.numbers(np.arange(float(count)))
    for index, output in enumerate(pointwise(*map(loop.field, fields))):
        chosen = np.where(row == index, output, chosen)
    loop.run([chosen], np.zeros((len(fields[0]), 1)), np.ones((1, 1)), Result.VALUES, result)
    return result


@np.errstate(all="ignore")
def assert_same_in_c(pointwise, *fields, rtol=16 * EPS, atol=16 * EPS):
    expected = [np.broadcast_to(output, fields[0].shape) for output in pointwise(*fields)]
    np.testing.assert_allclose(in_c(pointwise, *fields), expected, rtol=rtol, atol=atol)


def every_operation(*operands):
    values = [NUMBERS[name](*operands[: ARITIES.get(name, 1)]) for name in TRACEABLE]
    return values + [NUMBERS["whole_power"](operands[0], n) for n in (-3, -2, 2, 5)]


def test_every_operation_treats_infinities_and_nans_as_numpy_does():
    assert_same_in_c(every_operation, *(grid.ravel() for grid in np.meshgrid(ODD, ODD, ODD)))


@pytest.mark.parametrize("lanes", [2, 4])
def test_narrower_vectors_give_the_same(lanes):
    kinds = {kind.lanes: kind for kind in (processor.Vectors(2, (), "b"), *processor._WIDE.values())}
    narrow = kinds[min(lanes, processor.vectors().lanes)]
    caches = processor.vector_function, source.source, compiler.library
    with pytest.MonkeyPatch.context() as patch:
        for module in (processor, source, compiler, kernel):
            patch.setattr(module, "vectors", lambda: narrow)
        for cache in caches:
            cache.cache_clear()
        try:
            assert_same_in_c(every_operation, ODD, ODD[::-1].copy(), np.roll(ODD, 3))
        finally:
            for cache in caches:
                cache.cache_clear()


@pytest.mark.parametrize("arithmetic", [INTERVALS, OUTWARD], ids=["plain", "outward"])
def test_every_enclosure_is_numpys(arithmetic):
    def ends(a, b, c, d):
        first, second = Interval(np.minimum(a, b), np.maximum(a, b)), Interval(np.minimum(c, d), np.maximum(c, d))
        operands = first, second, first
        results = [arithmetic[name](*operands[: ARITIES.get(name, 1)]) for name in TRACEABLE]
        results += [arithmetic["whole_power"](first, n) for n in (-2, 3)]
        return [end for result in results for end in result]

    assert_same_in_c(ends, *np.random.default_rng(0).choice(ODD, (4, 5000)))


@settings(max_examples=20)
@given(TEXTS)
def test_random_formulas_and_their_slopes_are_numpys(text):
    f, df = compiled(text)
    u = np.concatenate([np.linspace(-4.03, 4.1, 60), [np.inf, -np.inf, np.nan]])
    assert_same_in_c(lambda u: [f(u), df(u), *df.on_interval(Interval(u - 0.1, u + 0.2))], u, rtol=1e-8, atol=1e-10)


@np.errstate(all="ignore")
def test_the_allowance_for_rounding_covers_the_vector_functions():
    exact = {name: getattr(mpmath, name) for name in "exp log log1p sin cos tan asin atan sinh cosh tanh erf".split()}  # noqa: SIM905
    exact |= {"sech": mpmath.sech, "sigmoid": mpmath.sigmoid, "softplus": lambda z: mpmath.log1p(mpmath.exp(z))}
    exact |= {"logcosh": lambda z: mpmath.log(mpmath.cosh(z))}
    rng = np.random.default_rng(1)
    z = rng.choice([-1, 1], 400) * 10 ** rng.uniform(-4, 2, 400)
    ends = in_c(lambda z: [end for name in exact for end in OUTWARD[name](Interval(z, z))], z)
    with mpmath.workdps(40):
        for (name, function), lo, hi in zip(exact.items(), ends[::2], ends[1::2]):
            assert (defined := np.flatnonzero(np.isfinite(lo))).size > 150
            assert all(lo[i] <= function(mpmath.mpf(z[i])) <= hi[i] for i in defined), name


def test_what_has_no_counterpart_in_c_is_not_traced():
    u = Kernel(1).field(np.zeros(3))
    for code in (lambda: NUMBERS["besselj"](0, u), lambda: bool(u > 0), lambda: u + np.ones(3), lambda: np.sum(u)):
        with pytest.raises(tracing.Untraceable):
            code()


@pytest.fixture
def sources(monkeypatch):
    """The texts of the kernels that are run."""
    texts = []
    monkeypatch.setattr(kernel, "library", lambda text: texts.append(text) or compiler.library(text))
    return texts


@pytest.mark.parametrize("degree", [1, 3])
def test_every_kind_of_pass_is_numpys(degree, sources):
    with as_if_large():
        V, _, _ = rectangle((9, 7), degree)
        F = ls.FlatMap(V, lambda x, u: x[0] * ufl.atan(u), boundary=1.0)
        space, f = F.state().space, walker_of(F).equation.f
    rows = space.dofs.padded(np.random.default_rng(0).normal(size=(6, space.dofs.local_size)))

    def values(block):
        return f.mapped(block.field).value(block.values(rows)) * block.numbers(np.arange(6.0))

    def results():
        passes = space.matrix_free
        grams = passes.grams(lambda _, norms: [norms[0], np.exp(-norms[0])], rows.reshape(3, 2, -1), 2)
        return passes.load_vectors(values, 6), passes.values(values, 6), passes.integrals(values, 6), grams

    sources.clear()
    fast, space.matrix_free.compiles = results(), False
    for got, expected in zip(fast, results()):
        np.testing.assert_allclose(got, expected, rtol=0, atol=1e-13 * abs(expected).max())
    assert len(sources) == 4


def test_a_small_problem_compiles_nothing(sources):
    assert len(ls.solve(ls.FlatMap(line(50)[0], lambda x, u: 2 * ufl.sin(u)))) == 3
    assert not sources


def test_a_changed_constant_compiles_nothing_and_no_value_is_in_the_text(sources):
    with as_if_large():
        V, _ = line(200)
        c = fem.Constant(V.mesh, 2.345678)
        F = ls.FlatMap(V, lambda x, u: c * ufl.atan(u) + 0.0123456 * u)
        first, texts = ls.solve(F, certify=True), set(sources)
        c.value = 2.456789
        second = ls.solve(F, certify=True)
    assert [(len(result), result.completeness) for result in (first, second)] == [(3, "certified")] * 2
    assert second[0].l2_norm != first[0].l2_norm or second[1].l2_norm != first[1].l2_norm
    assert texts
    assert set(sources) == texts
    assert not any(re.search("345|456", text) for text in texts)


def test_numpy_serves_for_a_bessel_function():
    def solve():
        V, _ = line(60)
        return ls.solve(ls.FlatMap(V, lambda x, u: 4 * ufl.bessel_J(1, u), slopes=(-2, 2)), certify=False)

    with as_if_large():
        large = solve()
    assert sorted(s.max for s in large) == pytest.approx(sorted(s.max for s in solve()), abs=1e-8)
    assert len(large) == 3


@parallel
def test_where_one_rank_cannot_compile_numpy_serves_and_a_warning_says_why(tmp_path):
    count, completeness, said = script(
        """
        import warnings
        from lyapschmidt.kernels import compiler
        if MPI.COMM_WORLD.rank == 1:
            compiler._compiler, compiler._cache = lambda: ["no-such-compiler"], lambda: Path(sys.argv[1])
        with as_if_large(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = ls.solve(ls.FlatMap(line(200)[0], lambda x, u: 2 * ufl.atan(u)), certify=True)
        answer([len(result), result.completeness, [str(warning.message) for warning in caught]])
        """,
        tmp_path,
        ranks=2,
    )
    assert (count, completeness) == (3, "certified")
    assert sum("NumPy evaluates it" in text and "no-such-compiler" in text for text in said) == 1


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "lyapschmidt"


def fresh(text=ANSWER):
    """A library, as a new process would get it."""
    return compiler.library.__wrapped__(text)


@pytest.mark.parametrize("flag", ["-ffast-math", "-funsafe-math-optimizations"])
def test_fast_math_among_the_users_flags_loses_no_nan_and_no_tiny_number(flag, cache, monkeypatch):
    monkeypatch.setenv("CC", f"cc {flag}")
    monkeypatch.setattr(kernel, "library", fresh)
    assert_same_in_c(lambda z: [np.isnan(z), np.fmax(z, 1.0), np.where(z > 0, z, 0 * z)], ODD)
    assert np.float64(1e-300) * 1e-10 > 0


def test_a_library_is_compiled_once(cache, monkeypatch):
    assert fresh().answer() == 42
    monkeypatch.setattr(compiler, "_compiler", lambda: ["false"])
    assert fresh().answer() == 42
    with pytest.raises(compiler.CompilerFailure, match="exit status was 1"):
        fresh(ANSWER + " ")
    assert len(list(cache.iterdir())) == 1


def test_processes_that_compile_at_once_all_get_the_library(cache):
    code = f"from lyapschmidt.kernels.compiler import library; exit(library({ANSWER!r}).answer())"
    processes = [subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.DEVNULL) for _ in range(4)]
    assert [process.wait(120) for process in processes] == [42] * 4
    assert len(list(cache.iterdir())) == 1


def test_a_damaged_library_is_made_again(cache):
    fresh()
    (path,) = cache.iterdir()
    whole = path.read_bytes()
    path.unlink()  # it is loaded, and must not be cut short in place
    path.write_bytes(whole[: len(whole) // 2])
    assert fresh().answer() == 42
    assert path.stat().st_size == len(whole)


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    cache.write_text("a file in the folder's place")
    assert fresh().answer() == 42


def test_unlike_processors_keep_their_libraries_apart(cache):
    for flags in ((), ("-DWIDER",)):
        with mock.patch.object(compiler, "vectors", return_value=processor.Vectors(2, flags, "b")):
            fresh()
    assert len(list(cache.iterdir())) == 2


@pytest.mark.skipif(processor.vectors().lanes == 2, reason="for processors with AVX2")
def test_features_that_numpy_is_denied_are_not_used():
    from numpy._core._multiarray_umath import __cpu_dispatch__ as dispatched

    code = "from lyapschmidt.kernels.processor import vectors; print(vectors().lanes)"
    denied = {**os.environ, "NPY_DISABLE_CPU_FEATURES": " ".join(dispatched)}
    assert run(sys.executable, "-c", code, env=denied).stdout == "2\n"
