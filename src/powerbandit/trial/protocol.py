"""The protocol: all that a live trial needs, in one versioned file that stands alone."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.design.replan import Replanning
from powerbandit.errors import InputError
from powerbandit.policies.base import Policy, Setting
from powerbandit.policies.catalog import build_policy
from powerbandit.policies.randomizer import Randomizer
from powerbandit.study.load import check_format, is_protocol, load_study, read_document
from powerbandit.study.model import Model
from powerbandit.study.plausible import CONTEXT_SDS, OUTCOME, OUTCOME_SDS, Ranges, context_ranges
from powerbandit.trial.scheme import Scheme

FORMAT = 3
CUSTOM = "custom"


class FormatRules(NamedTuple):
    """What a trial does by its protocol's format. A running trial keeps these, whatever the release."""

    screens: bool = True
    """Whether implausible values are kept from the learner. If not, the protocol holds no ranges."""
    seeds_learners: bool = True
    """Whether a user's learner is given a seed."""
    first_policies: bool = False
    """Whether built-in policies run as they did in format 1."""
    counts_skipped: bool = True
    """Whether a review counts a skipped decision as unavailable, and someone who is behind but in touch as present."""


OLDER_RULES = {
    1: FormatRules(screens=False, seeds_learners=False, first_policies=True, counts_skipped=False),
    2: FormatRules(counts_skipped=False),
}


def checksum_of(document: dict[str, Any]) -> str:
    """Over the values, not the text, so that a tool which rewrites 1.0 as 1 or reorders keys does not change it."""
    content = json.dumps({key: value for key, value in document.items() if key != "checksum"})
    return hashlib.sha256(json.dumps(json.loads(content, parse_int=float), sort_keys=True).encode()).hexdigest()


def information_weights(bounds: Bounds) -> Floats:
    """What a unit of squared effect is worth to the test at each decision, with the probability on its bound."""
    treated = bounds.floors[:, 1:].min(axis=1)
    control = 1 - treated if bounds.floors.shape[1] == 2 else bounds.floors[:, 0]
    return np.asarray(1 / (1 / treated + 1 / control))


class Protocol:
    """`document` is the JSON. The rest is built from it, so a protocol in memory and one read back are the same."""

    def __init__(self, document: dict[str, Any]) -> None:
        check_format(document.get("format"), FORMAT, "protocol")
        if document.get("checksum") != checksum_of(document):
            raise InputError(
                "The protocol was changed after plan wrote it, so its guarantee is void. Restore it, or plan again."
            )
        self.document = document
        self.checksum: str = document["checksum"]
        self.study = load_study(self)  # type: ignore[arg-type]
        self.model = Model(
            self.study, document["contexts"], document.get("coefficients", document["setting"]["coefficients"])[0]
        )
        setting: dict[str, Any] = dict(document["setting"])
        setting |= {key: np.array(value, dtype=float) for key, value in setting.items() if isinstance(value, list)}
        self.setting = Setting(**setting)
        self.stand_in = float(document["lag_stand_in"])
        self.bounds = Bounds(np.array(document["floors"], dtype=float))
        self.information_needed = float(document["information_needed"])
        self.replanning = Replanning.from_dict(document["replanning"]) if document.get("replanning") else None
        self.rules = OLDER_RULES.get(document["format"], FormatRules())
        self.screens = self.rules.screens
        """Whether values outside `plausible` are kept from the learner."""
        self.plausible = self._stated_ranges() if self.screens else self._inferred_ranges()
        self.information = np.array(document["information"], dtype=float) if "information" in document else None
        """For format 2, what a usable decision of each number is expected to add, per unit of `information_weights`."""

    def _stated_ranges(self) -> Ranges:
        ends = self.document["plausible"].items()
        return {name: (-np.inf if low is None else low, np.inf if high is None else high) for name, (low, high) in ends}

    def _inferred_ranges(self) -> Ranges:
        """Wide ones, for alerts alone."""
        setting, ranges = self.setting, Ranges()
        for terms, moments in (
            (self.model.controls, setting.control_moments),
            (self.model.moderators, setting.moderator_moments),
        ):
            sizes = 2 * CONTEXT_SDS * np.sqrt(np.diag(moments))  # a pilot's contexts are known only through these
            ranges |= {
                name: (-size, size)
                for name, size in zip(terms.names, sizes, strict=False)
                if name in self.model.supports
            }
        if self.model.outcome.has_sd:
            reach = 2 * OUTCOME_SDS * setting.outcome_sd
            ranges[OUTCOME] = setting.outcome_mean - reach, setting.outcome_mean + reach
        return ranges | context_ranges(self.study)

    def text(self) -> str:
        return json.dumps(self.document, indent=2, allow_nan=False) + "\n"

    @property
    def screened(self) -> Ranges:
        """The ranges outside which a value is kept from the learner."""
        return self.plausible if self.screens else {}

    def scheme(self, policy: Policy | None = None) -> Scheme:
        return Scheme(
            model=self.model,
            setting=self.setting,
            stand_in=self.stand_in,
            randomizer=self.randomizer(policy),
            bounds=self.bounds,
            plausible=self.screened,
            replanning=self.replanning,
            counts_skipped=self.rules.counts_skipped,
        )

    def randomizer(self, policy: Policy | None = None) -> Randomizer:
        """The planned policy under its wrapper.

        A protocol holds no code, so a user's own policy must be given again.
        """
        chosen = self.document["policy"]
        if chosen["name"] != CUSTOM:
            if policy is not None:
                raise InputError(
                    f"The protocol fixes the policy {chosen['name']}. To run your own, pass it to plan first."
                )
            built = build_policy(chosen["name"], chosen["parameters"])
            policy = (built.as_in_format_1() if self.rules.first_policies else built).for_arms(self.model.arms)
        elif type(policy).__qualname__ != chosen["class"] or policy is None:
            raise InputError(
                f"The protocol was planned with your own {chosen['class']}. Give it with --policy module:name, "
                "or as policy= from Python."
            )
        return Randomizer(policy, chosen["wrapper"], self.model.arms)


ProtocolSource = str | os.PathLike[str] | Protocol


def load_protocol(source: ProtocolSource) -> Protocol:
    if isinstance(source, Protocol):
        return source
    document = read_document(Path(source))
    if not is_protocol(document):
        raise InputError(
            f"'{source}' is not a protocol. Run plan on the study, and give the protocol.json that it writes."
        )
    return Protocol(document)
