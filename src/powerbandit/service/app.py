"""The HTTP routes around a `Trial`."""

import logging
from importlib.metadata import version
from typing import Annotated, Any

import sqlalchemy as sa
from fastapi import APIRouter, Depends, FastAPI, Path, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema

from powerbandit.errors import InputError
from powerbandit.report.page import render
from powerbandit.service.guard import Guard
from powerbandit.service.trial import ConflictError, NotFoundError, Trial

PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'",
    "Cache-Control": "no-store",
}

Id = Annotated[str, Path(description="The participant's id. It is text: 0071 and 71 differ.")]
Number = Annotated[int, Path(description="The participant's own decision number, from 0.")]


class Empty(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class DecisionRequest(Empty):
    available: bool
    context: dict[str, Any] | None = Field(None, description="Each context that the study declares, by name.")


class OutcomeRequest(Empty):
    value: Annotated[Any, WithJsonSchema({"type": ["number", "null"]})] = Field(description="Null means missing.")
    revision: int | None = Field(None, description="From 1. With it, a delayed retry cannot undo a correction.")


class Enrolment(BaseModel):
    participant: str
    enrolled_at: str
    withdrawn_at: str | None


class DecisionAnswer(BaseModel):
    participant: str
    decision: int
    available: bool
    action: int = Field(description="1 to treat and 0 not to. With several arms, the arm's number.")
    prob: float = Field(description="P(action = 1). It is 0 if the participant was unavailable.")
    arm: str | None = None
    probs: list[float] | None = Field(None, description="With several arms, each one's probability, control first.")
    fallback: bool
    fallback_reason: str | None
    decided_at: str


class Revision(BaseModel):
    participant: str
    decision: int
    revision: int
    value: float | None
    recorded_at: str


class Problem(BaseModel):
    detail: str


def create_app(trial: Trial, token: str) -> FastAPI:
    if not token.strip():
        raise InputError("The server does not start without a token. Give a long random secret.")
    app = FastAPI(title="powerbandit", version=version("powerbandit"), redoc_url=None, redirect_slashes=False)
    meanings = {401: "No token", 404: "Not stored", 409: "Conflict", 413: "Too large", 422: "Malformed", 503: "Retry"}
    responses: Any = {code: {"model": Problem, "description": text} for code, text in meanings.items()}
    v1 = APIRouter(prefix="/v1", dependencies=[Depends(HTTPBearer(auto_error=False))], responses=responses)

    @v1.put("/participants/{id}", response_model=Enrolment)
    def enroll(id: Id, body: Empty | None = None) -> Any:
        """Enrol a participant."""
        return trial.enroll(id)

    @v1.put("/participants/{id}/withdrawal", response_model=Enrolment)
    def withdraw(id: Id, body: Empty | None = None) -> Any:
        """Make no more decisions for a participant."""
        return trial.withdraw(id)

    @v1.put("/participants/{id}/decisions/{n}", response_model=DecisionAnswer, response_model_exclude_unset=True)
    def decide(id: Id, n: Number, body: DecisionRequest) -> Any:
        """Randomize once. A repeat gets the stored answer; a repeat with another body is a conflict."""
        return trial.decide(id, n, available=body.available, context=body.context)

    @v1.put("/participants/{id}/decisions/{n}/outcome", response_model=Revision)
    def record_outcome(id: Id, n: Number, body: OutcomeRequest) -> Any:
        """Store an outcome, or correct it."""
        return trial.record_outcome(id, n, body.value, revision=body.revision)

    @v1.get("/status")
    def status() -> dict[str, Any]:
        """Accrual, information against the plan, and alerts. It is blind to the effect."""
        return trial.status()

    @app.get("/status", include_in_schema=False)
    def status_page() -> HTMLResponse:
        return HTMLResponse(render("status.html", status=trial.status()), headers=PAGE_HEADERS)

    @app.get("/health")
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    app.include_router(v1)
    for kind in (InputError, RequestValidationError, sa.exc.SQLAlchemyError):
        app.add_exception_handler(kind, _problem)
    app.add_middleware(Guard, token=token)
    return app


async def _problem(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        place = ascii(".".join(map(str, fault["loc"])))[:100]
        return JSONResponse({"detail": f"At {place}: {fault['msg']}."}, 422)
    if isinstance(error, InputError):
        code = 409 if isinstance(error, ConflictError) else 404 if isinstance(error, NotFoundError) else 422
        return JSONResponse({"detail": str(error)}, code)
    logging.getLogger("powerbandit").error("The database failed: %s", getattr(error, "orig", type(error).__name__))
    return JSONResponse(
        {"detail": "The database is not available. It is safe to repeat the request."}, 503, {"Retry-After": "1"}
    )
