"""Parse `NAME[:key=value,...]` or `file.py:Class[:key=value,...]`, and build the policy that it names."""

from __future__ import annotations

import hashlib
import importlib.util
import inspect
import json
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, cast

import numpy as np

from fadcm.errors import InputError
from fadcm.policies.dcm_kl_ucb import DcmKlUcb
from fadcm.policies.explore_then_exploit import ExploreThenExploit
from fadcm.policies.fa_dcm import FaDcm
from fadcm.policies.fa_dcm_p import FaDcmP
from fadcm.policies.fixed_lists import Logged, Static
from fadcm.policies.interface import Experience, Policy, Problem
from fadcm.policies.random_order import RandomOrder
from fadcm.policies.thompson import Thompson, WarmThompson

BUILT_IN: dict[str, type[Policy]] = {
    "fa-dcm-p": FaDcmP,
    "fa-dcm": FaDcm,
    "explore-then-exploit": ExploreThenExploit,
    "thompson": Thompson,
    "dcm-kl-ucb": DcmKlUcb,
    "random": RandomOrder,
    "logged": Logged,
    "static": Static,
    "warm-thompson": WarmThompson,
}
TUNED = "tuned"
NEEDS_A_LOG = "it needs estimates from a log, so it can take part only in `fadcm run`"


@dataclass(frozen=True)
class Spec:
    """A policy class and its parameters, in a form that can be sent to another process."""

    typed: str  # the text that the user gave, which names the policy in results
    source: type[Policy] | tuple[Path, str]
    parameters: dict[str, Any] = field(default_factory=dict)

    @property
    def policy_class(self) -> type[Policy]:
        return _load(*self.source) if isinstance(self.source, tuple) else self.source

    @property
    def built_in(self) -> bool:
        return self.source in BUILT_IN.values()

    @property
    def knows_discount(self) -> bool:
        return getattr(self.policy_class, "knows_discount", False)

    @property
    def warm_start(self) -> bool:
        return getattr(self.policy_class, "warm_start", False)

    @property
    def takes_candidates(self) -> bool:
        """Whether `propose` has a parameter for them: one of that name, or a required one."""
        first = next(islice(inspect.signature(self.policy_class.propose).parameters.values(), 1, None), None)
        if first is None or first.kind not in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD):
            return False
        return first.name == "candidates" or first.default is first.empty

    @property
    def family(self) -> str:
        """The algorithm's name. Policies of one family differ only in their parameters or in a warm start."""
        source = Thompson if self.source is WarmThompson else self.source
        if isinstance(source, tuple):
            return f"{source[0].name}:{source[1]}"
        return next((name for name, built_in in BUILT_IN.items() if built_in is source), source.__name__)

    @property
    def search(self) -> dict[str, tuple[float, float]]:
        return dict(getattr(self.policy_class, "search", {}))

    @property
    def is_tuned(self) -> bool:
        """Whether any parameter is still to be found by tuning."""
        return TUNED in self.parameters.values()

    @property
    def defaults(self) -> dict[str, Any]:
        _, *keywords = inspect.signature(self.policy_class).parameters.values()
        return {word.name: word.default for word in keywords if word.default is not word.empty}

    @property
    def parameter_text(self) -> str:
        """The parameter values, defaults included."""
        values = self.defaults | self.parameters
        shown = {name: value for name, value in values.items() if value is not None and value is not False}
        return ", ".join(
            f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in shown.items()
        )

    def with_parameters(self, parameters: dict[str, Any]) -> Spec:
        return replace(self, parameters=self.parameters | parameters)

    def build(self, problem: Problem) -> Policy:
        with as_input_error(f"policy {self.typed}"):
            if self.warm_start and problem.experience is None:
                raise InputError(NEEDS_A_LOG)
            return self.policy_class(problem, **self.parameters)


@contextmanager
def as_input_error(who: str) -> Iterator[None]:
    """Turn an exception in a user's code into an InputError that names `who`, the file and the line."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{who}: {error}") from error
    except Exception as error:
        package = str(Path(__file__).parents[1])
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if not frame.filename.startswith(("<", package, sys.prefix, sys.base_prefix))
        ]
        where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise InputError(f"{who}: {type(error).__name__}: {error}{where}") from error


def parse(policy: str | type[Policy]) -> Spec:
    """Parse and validate a policy. Raises InputError for an unknown name or parameter, or a bad value.

    Values are checked only for built-in policies.
    """
    if not isinstance(policy, str):
        spec = Spec(policy.__name__, policy)
    elif own := re.fullmatch(r"(.+\.py):(\w+)(?::(.*))?", policy):
        spec = Spec(policy, (Path(own[1]).expanduser().resolve(), own[2]), _parameters(policy, own[3] or ""))
    else:
        name, _, parameters = policy.partition(":")
        if name not in BUILT_IN:
            raise InputError(f"no policy {name!r}; choose from {', '.join(BUILT_IN)}, or give file.py:Class")
        spec = Spec(policy, BUILT_IN[name], _parameters(policy, parameters))
    _check(spec)
    return spec


def make_policy(policy: str, problem: Problem) -> Policy:
    """Build a policy from its name, to run in your own loop or to wrap in your own policy.

    Args:
        policy: `NAME[:key=value,...]` or `file.py:Class[:key=value,...]`, as `--policy` takes it. The
            built-in names are `thompson`, `fa-dcm`, `fa-dcm-p`, `explore-then-exploit`, `dcm-kl-ucb` and
            `random`; `logged`, `static` and `warm-thompson` also need `problem.experience`. docs/policies.md
            lists their parameters.
        problem: What the policy knows before the first user, such as `Problem.of(world)`.

    Returns:
        A new policy, which has seen no users.

    Raises:
        InputError: The name or a parameter is unknown, or a value is not valid.

    Example:
        >>> import fadcm
        >>> items = [fadcm.Item(id=str(u), category="shoes", relevance=u) for u in (0.1, 0.6)]
        >>> world = fadcm.World(g=0.8, q=0.5, discount=[1, 0.5], items=items)
        >>> policy = fadcm.make_policy("fa-dcm:radius=0.25", fadcm.Problem.of(world, horizon=200))
        >>> for user in range(200):
        ...     sequence = policy.propose()
        ...     clicked = world.simulate(sequence, user=user)
        ...     policy.learn(sequence[: len(clicked)], clicked)
        >>> policy.propose().tolist()
        [1, 0]
    """
    return parse(policy).build(problem)


def _parameters(policy: str, text: str) -> dict[str, Any]:
    parameters = {}
    for pair in filter(None, text.split(",")):
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not equals or key in parameters:
            raise InputError(f"policy {policy}: write each parameter once, as key=value; found {pair!r}")
        parameters[key] = _value(value)
    return parameters


def _value(text: str) -> Any:
    for read in (int, float, lambda word: json.loads(word.lower())):
        try:
            return read(text)
        except ValueError:
            continue
    return text


def minimal_experience() -> Experience:
    """The `Experience` of a log with one item, which is enough to build any built-in policy."""
    item = np.zeros(1, np.uint32)
    one = np.ones(1)
    return Experience(one, one, one, item.copy, item[None])


def _check(spec: Spec) -> None:
    who = f"policy {spec.typed}"
    for method in ("propose", "learn"):
        found = getattr(spec.policy_class, method, None)
        if not callable(found) or getattr(found, "__isabstractmethod__", False):
            raise InputError(f"{who}: the class has no {method}() method; see docs/policies.md")
    try:
        inspect.signature(spec.policy_class).bind(None, **spec.parameters)
    except TypeError as error:
        known = spec.defaults if inspect.signature(spec.policy_class).parameters else {}
        raise InputError(
            f"{who}: {error}; __init__ takes the problem, then {', '.join(known) or 'no parameter'}"
        ) from None
    tuned = [name for name, value in spec.parameters.items() if value == TUNED]
    if unsearchable := [name for name in tuned if name not in spec.search]:
        raise InputError(f"{who}: {unsearchable[0]} has no search range, so it cannot be tuned")
    for name, (low, high) in spec.search.items():
        if not 0 < low <= high:
            raise InputError(f"{who}: the search range of {name} must be positive, from low to high")
    if spec.built_in:
        trial = spec.with_parameters({name: spec.search[name][0] for name in tuned})
        log = minimal_experience()
        trial.build(Problem(np.zeros(1, np.uint32), 1, 1, np.random.default_rng(0), log.discount, log))


def _load(path: Path, name: str) -> type[Policy]:
    """Import a class from a file. The file is imported again whenever it has changed."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the policy: {error.strerror}") from None
    module_name = "_fadcm_policy_" + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if module_name not in sys.modules:
        module_spec = importlib.util.spec_from_file_location(module_name, path)
        assert module_spec is not None
        module = importlib.util.module_from_spec(module_spec)
        sys.modules[module_name] = module
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # the file may import its neighbours
        try:
            with as_input_error(str(path)):
                exec(compile(source, path, "exec"), module.__dict__)
        except InputError:
            del sys.modules[module_name]
            raise
    found = getattr(sys.modules[module_name], name, None)
    if not inspect.isclass(found):
        raise InputError(f"{path} defines no class {name}")
    return cast(type[Policy], found)
