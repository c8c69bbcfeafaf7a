"""The linear relaxation as the search tree sees it, and its subproblems for ratios that are 0/0."""

import contextlib
import math
from functools import partial

from distsum.core.types import Array
from distsum.methods.branch.incumbent import Incumbent
from distsum.methods.branch.linear.cone import ConeLP
from distsum.methods.branch.linear.heuristic import ConeHeuristic
from distsum.methods.branch.linear.lp import OutOfTime
from distsum.methods.branch.linear.mccormick import McCormickLP
from distsum.methods.branch.linear.node import FaceBound, LinearNodeProcessor
from distsum.methods.branch.linear.problem import HomogeneousForm, LinearRatios
from distsum.methods.branch.linear.root import RootLPs
from distsum.methods.branch.relaxation import (
    GRACE_SECONDS,
    Node,
    Progress,
    Relaxation,
    RelaxationChoice,
    Root,
)
from distsum.methods.branch.tree import SearchTree
from distsum.methods.state import Fields, State
from distsum.parallel.team import Team
from distsum.process.control import now

_FACE_SECONDS, _FACE_NODES = 0.05, 8  # of one visit to a face's subproblem


class LinearRelaxation(Relaxation):
    """The relaxation for a sum of linear ratios. It processes one node at a time."""

    _FIELDS = Fields(root_box="_root_box")
    _ROOT_FIELDS = Fields(root_lps="results")

    def __init__(self, problem: LinearRatios, incumbent: Incumbent, team: Team) -> None:
        self._problem, self._incumbent, self._team = problem, incumbent, team
        self._form = form = HomogeneousForm(problem)
        self.box_shape = (2, 2, form.m)
        self._cone = ConeLP(form)
        self._heuristic = ConeHeuristic(form, self._cone, incumbent)
        self._root_lps = RootLPs(problem, form, self._cone, self._heuristic, incumbent)
        self._has_sought_point = False
        self._root_box: Array | None = None
        self._processor: LinearNodeProcessor | None = None  # built when this rank gets a node
        self._held: list[Node] = []
        self._faces: dict[tuple[int, ...], tuple[SearchTree, float]] = {}  # each with its gap

    def prepare_root(self, until: float) -> None:
        """Divide the root's LPs among the ranks. If they give no incumbent, look for one."""
        root_lps, team = self._root_lps, self._team
        self._cone.lp.deadline = until + GRACE_SECONDS
        pending = root_lps.pending()
        with contextlib.suppress(OutOfTime):
            if not pending and self._incumbent.x is None:
                root_lps.find_point()
                self._has_sought_point = True
            for i in pending:
                if i % team.size == team.rank:
                    root_lps.solve(i)
                    if now() >= until:
                        break
        for results, has_sought in team.allgather(
            (root_lps.results.copy(), self._has_sought_point)
        ):
            root_lps.merge(results)
            self._has_sought_point |= has_sought

    def root(self) -> Root | None:
        if self._root_lps.pending():
            return None
        bound = self._root_lps.bound()
        if self._incumbent.x is None:  # only its value bounds the ratios from above
            return Root(bound, None) if self._has_sought_point else None
        if self._form.m == 1:  # its LP was exact
            return Root(bound, None)
        self._root_box, self._processor = self._root_lps.box(self._incumbent.value), None
        return Root(bound, self._root_box)

    def load(self, node: Node) -> None:
        self._held = [node]

    def process(self, max_nodes: int, until: float) -> Progress:
        (node,) = self._held
        deadline = self._cone.lp.deadline = until + GRACE_SECONDS
        try:
            result = self._get_processor().process(node.box, node.bound, deadline)
        except OutOfTime:
            return Progress(0, math.inf)
        self._held = [Node(result.bound, box) for box in result.children]
        # Bound tightening removes only points that are no better than the incumbent.
        return Progress(1, math.inf if result.children else result.bound)

    @property
    def held_count(self) -> int:
        return len(self._held)

    def held_nodes(self) -> list[Node]:
        return self._held

    def drop_held_nodes(self) -> None:
        self._held = []

    def examine_incumbent(self) -> None:
        self._cone.lp.deadline = max(self._cone.lp.deadline, now() + GRACE_SECONDS)
        with contextlib.suppress(OutOfTime):
            self._heuristic.find_ray()

    def state(self) -> State:
        state = self._FIELDS.save(self) | self._ROOT_FIELDS.save(self._root_lps)
        return {key: array.copy() for key, array in state.items()}

    def restore(self, state: State) -> bool:
        state = {key: array.copy() for key, array in state.items()}
        self._FIELDS.restore(self, state)
        self._ROOT_FIELDS.restore(self._root_lps, state)
        return True

    def _get_processor(self) -> LinearNodeProcessor:
        if self._processor is None:
            assert self._root_box is not None
            lp = McCormickLP(self._form, self._root_lps.normalisation(), self._root_box)
            self._processor = LinearNodeProcessor(
                self._form, lp, self._heuristic, self._incumbent, self._bound_face
            )
        return self._processor

    def _bound_face(self, ratios: tuple[int, ...], gap: float) -> FaceBound:
        """Work for a while on the least sum of these ratios alone, in a tree on this rank.

        On a face of the cone where the ratios in a set S are all 0/0, the McCormick LP cannot link
        them to one another. But for z on the face and any z′ of the cone, at z + εz′ they have
        their values at z′, while the others tend to their values at z. So the least sum over S is
        exactly what S contributes on that face. That is a smaller problem of the same kind, and its
        bound is a valid cut everywhere.
        """
        if ratios not in self._faces or self._faces[ratios][1] > 2 * gap:
            components = [k for i in ratios for k in self._form.components[i]]
            problem = self._problem.subproblem(components)
            choice = RelaxationChoice("a face's relaxation", partial(LinearRelaxation, problem))
            incumbent = Incumbent(problem, tol=0.0, unit=0.0, absolute_gap=gap)
            self._faces[ratios] = SearchTree([choice], incumbent, Team()), gap
            if self._incumbent.x is not None:
                self._faces[ratios][0].offer(self._incumbent.x)
        tree = self._faces[ratios][0]
        tree.advance(_FACE_SECONDS, _FACE_NODES)
        best_z = None if tree.incumbent.x is None else self._form.z_of(tree.incumbent.x)
        return FaceBound(tree.dual_bound, best_z, tree.is_finished)
