"""The claims of the paper's sections 3.1 to 3.3, each as comparisons that the tables can pass or fail."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from .plan import ATTENDED_TISSUES, COUNTS, HIGH_NOISE, LOW_NOISE, PAPER_METHODS, Plan
from .table import ScoreTable

# Two errors, or two contrasts, count as similar if they differ by less than this.
SIMILAR_DB = 1.0
SIMILAR_CONTRAST = 0.05
_SHORT = 10  # seconds in a frame
_LONG = 300
_LEARNT = ("DeepKernel", "PGDK")
_TERMS = ("squared_bias", "variance")
Checks = dict[str, bool]  # whether a claim holds, by case
# By the words of the claim. Each is checked only when called, since a method may be missing from the tables.
Claims = dict[str, Callable[[], Checks]]


def judge_claims(plan: Plan, tables: dict[str, ScoreTable]) -> ScoreTable:
    """A claim is reproduced if it holds in every case, and partly if in at least half."""
    last_stop = plan.stops[-1]
    attention = _attention_claims(tables["attention"].where(counts=LOW_NOISE))
    parameters = _parameter_claims(tables["parameters"].where(updates=last_stop))
    bias = _bias_claims(tables["bias_variance"].where(counts=LOW_NOISE, updates=last_stop), plan)
    errors = _error_claims(tables["mse"], plan)
    contrast = _contrast_claims(tables["contrast_noise"].where(updates=last_stop))
    sections = {"3.1": attention, "3.2": parameters, "3.3": bias | errors | contrast}
    return ScoreTable(
        {"section": section, "claim": claim} | _verdict(check)
        for section, claims in sections.items()
        for claim, check in claims.items()
    )


def _verdict(check: Callable[[], Checks]) -> dict[str, Any]:
    try:
        checks = check()
    except LookupError:  # DeepKernel was left out
        return {"verdict": "not tested", "held": None, "cases": None, "fails_for": None}
    held = sum(checks.values())
    if held == len(checks):
        verdict = "reproduced"
    elif 2 * held >= len(checks):
        verdict = "partly"
    else:
        verdict = "not reproduced"
    fails = "; ".join(case for case, holds in checks.items() if not holds)
    return {"verdict": verdict, "held": held, "cases": len(checks), "fails_for": fails or None}


def _ranked(table: ScoreTable, column: str, **where: Any) -> list[str]:
    """The paper's methods, lowest first."""
    return sorted(PAPER_METHODS, key=lambda method: table.one(column, method=method, **where))


def _rises(values: Iterable[float]) -> bool:
    return all(first < second for first, second in pairwise(values))


def _attention_claims(table: ScoreTable) -> Claims:
    def rises(column: str, tissue: str, *methods: str) -> bool:
        return _rises(table.one(column, tissue=tissue, method=method) for method in methods)

    return {
        "Kernel's weights have the smallest range": lambda: {
            f"{tissue}, {method}": rises("median_over_largest", tissue, method, "Kernel")
            for tissue in ATTENDED_TISSUES
            for method in (*_LEARNT, "itePGDK")
        },
        "In the brain, DeepKernel's weights lie farther off than those of PGDK and itePGDK": lambda: {
            method: rises("mean_distance_mm", "grey matter", method, "DeepKernel") for method in ("PGDK", "itePGDK")
        },
        "itePGDK's weights keep to the myocardium better than those of DeepKernel and PGDK": lambda: {
            method: rises("share_in_tissue", "myocardium", method, "itePGDK") for method in _LEARNT
        },
    }


def _parameter_claims(table: ScoreTable) -> Claims:
    def sweep(parameter: str, column: str, seconds: int) -> np.ndarray:
        """A column over the rising values of a parameter, without the mixed reference that ends the sweep of L."""
        values = table.where(parameter=parameter, frame_s=seconds).column(column)
        return values[:-1] if parameter == "L" else values

    def raises(parameter: str, column: str, *durations: int) -> Callable[[], Checks]:
        return lambda: {f"{seconds} s": _rises(sweep(parameter, column, seconds)) for seconds in durations}

    def lowers(parameter: str, column: str, *durations: int) -> Callable[[], Checks]:
        return lambda: {f"{seconds} s": _rises(-sweep(parameter, column, seconds)) for seconds in durations}

    def mixed(column: str, seconds: int) -> float:
        return table.where(parameter="L", frame_s=seconds).column(column)[-1]

    def most_influential(column: str, seconds: int) -> str:
        return max(table.distinct("parameter"), key=lambda name: np.ptp(sweep(name, column, seconds)))

    both = _SHORT, _LONG
    return {
        "A larger F raises the variance in the 10 s frame": raises("F", "variance", _SHORT),
        "A larger F lowers the bias in the 300 s frame": lowers("F", "squared_bias", _LONG),
        "More KEM updates lower the bias": lowers("KEM updates", "squared_bias", *both),
        "More KEM updates raise the variance": raises("KEM updates", "variance", *both),
        "A larger L lowers the variance": lowers("L", "variance", *both),
        "A larger L raises the bias in the 300 s frame": raises("L", "squared_bias", _LONG),
        "The mixed reference has less variance than any L": lambda: {
            f"{seconds} s": mixed("variance", seconds) < sweep("L", "variance", seconds).min() for seconds in both
        },
        "The mixed reference has more bias than the paper's L": lambda: {
            f"{seconds} s": mixed("squared_bias", seconds) > sweep("L", "squared_bias", seconds)[-1] for seconds in both
        },
        "F matters most of the three": lambda: {
            f"{seconds} s {term}": most_influential(term, seconds) == "F" for seconds in both for term in _TERMS
        },
    }


def _bias_claims(table: ScoreTable, plan: Plan) -> Claims:
    organs = list(plan.phantom.organs)

    def lowest(column: str, seconds: int, where: Iterable[str]) -> Callable[[], Checks]:
        return lambda: {organ: _ranked(table, column, frame_s=seconds, organ=organ)[0] == "itePGDK" for organ in where}

    def below(seconds: int, where: list[str], lower: Iterable[str], higher: Iterable[str]) -> Callable[[], Checks]:
        def values(methods: Iterable[str], column: str, organ: str) -> list[float]:
            return [table.one(column, method=method, frame_s=seconds, organ=organ) for method in methods]

        return lambda: {
            f"{organ} {term}": max(values(lower, term, organ)) < min(values(higher, term, organ))
            for organ in where
            for term in _TERMS
        }

    return {
        "300M, 10 s: outside the brain, DeepKernel and PGDK have more bias and variance than itePGDK": below(
            _SHORT, [organ for organ in organs if organ != "brain"], ["itePGDK"], _LEARNT
        ),
        "300M, 10 s: itePGDK has the lowest variance in every organ": lowest("variance", _SHORT, organs),
        "300M, 10 s: itePGDK has the lowest bias in liver and brain": lowest(
            "squared_bias", _SHORT, ["liver", "brain"]
        ),
        "300M, 300 s: DeepKernel and PGDK have less bias and variance than OSEM and Kernel": below(
            _LONG, organs, _LEARNT, ["OSEM", "Kernel"]
        ),
        "300M, 300 s: itePGDK has the lowest variance in every organ": lowest("variance", _LONG, organs),
        "300M, 300 s: itePGDK has the lowest bias in liver, kidney 2 and brain": lowest(
            "squared_bias", _LONG, ["liver", "kidney 2", "brain"]
        ),
    }


def _error_claims(table: ScoreTable, plan: Plan) -> Claims:
    organs = list(plan.phantom.organs)

    def wins(counts: int, seconds: int, method: str, where: list[str]) -> Callable[[], Checks]:
        return lambda: {
            organ: _ranked(table, "mse_db", counts=counts, frame_s=seconds, organ=organ)[0] == method for organ in where
        }

    def gain(counts: int, seconds: int, organ: str, method: str, over: str) -> float:
        """By how many dB the error of `method` is below that of `over`."""
        errors = table.where(counts=counts, frame_s=seconds, organ=organ)
        return errors.one("mse_db", method=over) - errors.one("mse_db", method=method)

    def kernel_gains(counts: int) -> dict[str, float]:
        return {
            f"{organ} {seconds} s": gain(counts, seconds, organ, "Kernel", "OSEM")
            for seconds in (_SHORT, _LONG)
            for organ in organs
        }

    return {
        "300M: Kernel has a lower MSE than OSEM": lambda: {
            case: db > 0 for case, db in kernel_gains(LOW_NOISE).items()
        },
        "25M: Kernel hardly improves on OSEM": lambda: {
            case: db < SIMILAR_DB for case, db in kernel_gains(HIGH_NOISE).items()
        },
        "300M, 10 s: itePGDK has the lowest MSE in every organ": wins(LOW_NOISE, _SHORT, "itePGDK", organs),
        "25M, 10 s: itePGDK has the lowest MSE in every organ": wins(HIGH_NOISE, _SHORT, "itePGDK", organs),
        "10 s: DeepKernel and PGDK have a similar MSE": lambda: {
            f"{organ} {counts // 10**6}M": abs(gain(counts, _SHORT, organ, *_LEARNT)) < SIMILAR_DB
            for counts in COUNTS
            for organ in organs
        },
        "300M, 300 s: DeepKernel has the lowest MSE in the heart": wins(LOW_NOISE, _LONG, "DeepKernel", ["heart"]),
        "300M, 300 s: itePGDK has the lowest MSE in the other organs": wins(
            LOW_NOISE, _LONG, "itePGDK", [organ for organ in organs if organ != "heart"]
        ),
        "25M, 300 s: itePGDK has the lowest MSE in every organ": wins(HIGH_NOISE, _LONG, "itePGDK", organs),
        "25M, 300 s: DeepKernel is close to itePGDK in kidney 2 and brain": lambda: {
            organ: abs(gain(HIGH_NOISE, _LONG, organ, "itePGDK", "DeepKernel")) < SIMILAR_DB
            for organ in ("kidney 2", "brain")
        },
    }


def _contrast_claims(table: ScoreTable) -> Claims:
    def relative_contrast(method: str, counts: int) -> float:
        of_osem = table.one("contrast", counts=counts, method="OSEM")
        return table.one("contrast", counts=counts, method=method) / of_osem

    def quietest(counts: int, *methods: str) -> Callable[[], Checks]:
        def check() -> Checks:
            least_noisy = _ranked(table, "background_sd_percent", counts=counts)[: len(methods)]
            return {method: method in least_noisy for method in methods}

        return check

    return {
        "300M: all methods have a similar contrast": lambda: {
            method: abs(relative_contrast(method, LOW_NOISE) - 1) < SIMILAR_CONTRAST for method in PAPER_METHODS[1:]
        },
        "300M: Kernel and itePGDK have the lowest background noise": quietest(LOW_NOISE, "Kernel", "itePGDK"),
        "25M: itePGDK has the lowest background noise": quietest(HIGH_NOISE, "itePGDK"),
        "25M: itePGDK has a lower contrast than the others": lambda: {
            method: relative_contrast("itePGDK", HIGH_NOISE) < relative_contrast(method, HIGH_NOISE)
            for method in PAPER_METHODS[:-1]
        },
    }
