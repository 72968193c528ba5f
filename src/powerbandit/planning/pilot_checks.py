"""What resampling a pilot's log would get wrong or lose, unless it is mended or pointed out."""

import numpy as np
from scipy import special

from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source
from powerbandit.arrays import Floats
from powerbandit.planning.pilot_resampling import effect_given
from powerbandit.planning.pilot_timeline import Timeline
from powerbandit.study.past import HELD_BACK, Past
from powerbandit.study.spec import Study

HELD_BACK_COLUMN = "held_back"


def availability_before_rules(source: Source, timeline: Timeline, study: Study) -> tuple[Floats, list[str]]:
    """Each decision's chance of being available but for a cooldown or a daily maximum, which the study applies."""
    log = source.log
    available, action = timeline.of(log.available, 0.0), timeline.of(log.action, 0.0)
    if log.table.find(HELD_BACK_COLUMN) is not None:
        held_back = timeline.of(np.nan_to_num(source.variable(HELD_BACK_COLUMN)) > 0, 0.0)
        if held_back.any() or not timeline.absent.any():
            return np.maximum(available, held_back), []
    rules = Past((), study.trial).along(timeline.first, timeline.decision, action, action, 0)
    barred = np.broadcast_to(rules[HELD_BACK], len(available))
    if not barred.any() or available[barred].mean() > 0.25 * (rate := float(available[~barred].mean())):
        return available, []
    return np.where(barred, rate, available), [
        "It seems to have run under the study's cooldown or daily maximum. Where those held a decision back, "
        f"participants are taken to have been available as often as elsewhere, {rate:.0%} of the time."
    ]


def replaced_warnings(source: Source, study: Study) -> list[str]:
    """What the pilot shows, but the study's own keys set aside."""
    warnings = [
        f"[context.{name}] replaces its column of that name, so '{name}' no longer predicts the outcome. To keep what "
        "it explains, remove that table, or give outcome.baseline and outcome.sd."
        for name in study.context
        if source.log.table.find(name) is not None and study.outcome.baseline is None
    ]
    kind = study.outcome.distribution()
    if kind.has_sd and (keys := study.outcome.given() & kind.keys.keys()) and study.outcome.autocorrelation is None:
        warnings.append(
            f"With outcome.{min(keys)} given, its noise is not resampled, and the noise has no autocorrelation. Give "
            "outcome.autocorrelation and baseline_sd too, if they matter."
        )
    return warnings


def personal_effects_warning(sample: Sample, effects: Floats, study: Study) -> list[str]:
    """Whether participants' mean scores differ by more than chance, by an analysis of variance."""
    if "between_sd" in study.effect.given() or len(sample.ids) < 3:
        return []
    effect, ratio = effect_given(sample.action, effects, sample.z), study.effect.scale != "difference"
    untreated = sample.outcome * np.exp(-effect) if ratio else sample.outcome - effect
    who = np.repeat(np.arange(len(sample.ids)), sample.counts)
    residual = untreated - (np.bincount(who, untreated) / sample.counts)[who]
    prob = sample.prob[1:].sum(axis=0)  # of any treatment
    scores = ((sample.action > 0) - prob) / (prob * (1 - prob)) * residual
    means, people, rows = np.bincount(who, scores) / sample.counts, len(sample.ids), len(scores)
    within = np.sum((scores - means[who]) ** 2) / max(rows - people, 1)
    between = np.sum(sample.counts * (means - scores.mean()) ** 2) / (people - 1)
    if not within > 0 or not special.fdtrc(people - 1, rows - people, between / within) < 0.002:
        return []
    sd = np.sqrt((between - within) * people / rows) / (untreated.mean() if ratio else 1.0)
    return [
        f"Its participants' effects differ, with an sd of about {sd:.2g}. The plan takes them to be the same, and so "
        "overstates the power. Set effect.between_sd."
    ]
