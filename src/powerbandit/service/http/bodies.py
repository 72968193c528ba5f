"""The bodies of the HTTP requests and answers, as the OpenAPI document describes them."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema

REVISION = "From 1. With it, a delayed retry cannot undo a correction."


class Empty(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class EnrolmentRequest(Empty):
    entry_day: int | None = Field(None, description="The trial's day on which decision 0 falls. By default, today.")
    start: str | None = Field(None, description="The date of their day 0 where they live, as YYYY-MM-DD. Give it.")


class ScheduleRequest(Empty):
    first: int = Field(description="The number of the first decision to cover.")
    count: int = Field(description="How many to cover. The schedule stops at the trial's last decision.")


class DecisionRequest(Empty):
    available: bool
    context: dict[str, Any] | None = Field(None, description="Each declared context by name, and any other JSON.")
    offline: bool = Field(False, description="The phone has already made this decision, from its schedule.")
    held_back: bool = Field(False, description="With offline: the phone's cooldown or daily maximum applied.")


class OutcomeRequest(Empty):
    value: Annotated[Any, WithJsonSchema({"type": ["number", "null"]})] = Field(description="Null means missing.")
    revision: int | None = Field(None, description=REVISION)


class DeliveryRequest(Empty):
    delivered: bool
    revision: int | None = Field(None, description=REVISION)


class Enrolment(BaseModel):
    participant: str
    enrolled_at: str
    withdrawn_at: str | None
    start: str | None


class Participant(Enrolment):
    excluded_at: str | None
    decisions: int
    last_decision: int | None
    treatments: int


class DecisionAnswer(BaseModel):
    participant: str
    decision: int
    available: bool
    action: int = Field(description="1 to treat and 0 not to. With several arms, the arm's number.")
    prob: float = Field(description="P(action = 1). It is 0 if the decision was not randomized.")
    arm: str | None = None
    probs: list[float] | None = Field(None, description="With several arms, each one's probability, control first.")
    withheld: str | None = Field(description="Why it was not randomized: paused, excluded, cooldown or max_per_day.")
    fallback: bool
    fallback_reason: str | None
    offline: bool
    breach: str | None = Field(description="The rule that an offline phone broke: cooldown, max_per_day or expired.")
    decided_at: str


class ScheduleEntry(BaseModel):
    decision: int
    action: int
    prob: float
    arm: str | None = None
    probs: list[float] | None = None
    expires_at: str = Field(description="After this time the phone must not use it.")


class Revision(BaseModel):
    participant: str
    decision: int
    revision: int
    value: float | None
    recorded_at: str
    implausible: bool = Field(description="Whether the value is outside the plausible range.")


class StoredDecision(DecisionAnswer):
    context: dict[str, Any]
    outcome: float | None = Field(description="The latest revision's value.")
    revisions: list[Revision]
    delivered: bool | None


class Delivery(BaseModel):
    participant: str
    decision: int
    revision: int
    delivered: bool
    recorded_at: str


class Problem(BaseModel):
    detail: str
