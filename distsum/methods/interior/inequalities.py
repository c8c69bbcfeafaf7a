"""Inequalities as rows: weight·shortfall + slack = excess, with the shortfall ±(N − level·D)."""

from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import groups as kinds
from distsum.methods.interior.assembly import Assembly, Triplets
from distsum.methods.interior.atoms import Atoms, stays_linear, usable


class Inequalities(NamedTuple):
    """By row."""

    numbers: Array  # of the components, or of the constraints
    weights: Array
    slacks: Array  # variables. The head of a cone has room of its own, and serves as one
    slopes: Array  # of the slacks in their rows
    bottoms: Array  # where the level moves: the numbers of the terms D,
    ones: Array  # of a term that is 1,
    excesses: Array  # and of one that is the excess

    @staticmethod
    def joined(parts: list["Inequalities"]) -> "Inequalities":
        empty = [np.empty(0, np.intp)] * len(Inequalities._fields)
        return Inequalities(*map(np.concatenate, zip(empty, *parts, strict=True)))


def add_rows(build: Assembly, atoms: Atoms, first: int, excess: Array) -> Inequalities:
    """`first` is the number of inequalities so far. For a group without levels, the weights of D
    and of the excess are left for `Level` to fill in."""
    group, m = atoms.group, atoms.m
    moving, own, none = not len(group.level), np.arange(m), np.empty(0, np.intp)
    level = np.zeros(m) if moving else group.level
    weights = 1 / usable(atoms.sizes(0) + np.abs(level) * atoms.sizes(1))
    factors = weights * group.sense * group.side * np.array([np.ones(m), -level])
    limits = np.zeros(m) if atoms.at(1) else -factors[1]
    entries: list[Triplets] = []
    slacks, slopes = none, np.ones(m)
    for position in (0,) if moving else (0, 1):
        listed = atoms.at(position)
        if m > 1 and any(term.summed for _, term in listed):
            build.outer.weights.append((first + own, atoms.whole(position), factors[position]))
            continue
        for j, term in listed:
            rows = atoms.owners(term)
            factor = factors[position][rows] * term.weights
            if stays_linear(group, term, moving):
                of = term.rows.owners()
                limits = limits - np.bincount(rows, factor * term.offsets, m)
                entries.append((rows[of], term.rows.columns, factor[of] * term.rows.values))
            elif term.kind == kinds.NORM:
                heads = atoms.argument(j)
                entries.append((rows, heads.variable, factor * heads.slope))
                if len(rows) == m and (factor > 0).all() and not (moving and group.outers):
                    slacks, slopes = heads.variable, factor * heads.slope
            else:
                build.outer.weights.append((first + rows, atoms.term(j), factor))
    if not slacks.size:
        slacks = build.variables(m, 0.0)
        entries.append((own, slacks, slopes))
    if moving:
        terms = atoms.whole(1), atoms.constant().repeat(m), build.identity(excess).repeat(m)
        build.outer.weights += [(first + own, term, np.ones(m)) for term in terms]
    elif excess.size:
        entries.append((own, excess.repeat(m), -np.ones(m)))
    build.rows(limits, (none, none, np.empty(0)), *entries)
    return Inequalities(group.numbers, weights, slacks, slopes, *(terms if moving else [none] * 3))
