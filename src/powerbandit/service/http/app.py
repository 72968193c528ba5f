"""The HTTP routes around a `Trial`."""

import json
import logging
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from importlib.metadata import version
from typing import Annotated, Any

import anyio
import sqlalchemy as sa
from fastapi import APIRouter, FastAPI, Path, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse, Response
from starlette.exceptions import HTTPException

from powerbandit.errors import InputError
from powerbandit.report.page import render
from powerbandit.service.components.serving import Components
from powerbandit.service.deciding.recorder import MOST_WAITING
from powerbandit.service.errors import MALFORMED, ConflictError, NotFoundError
from powerbandit.service.http import bodies
from powerbandit.service.http.guard import OPEN, Guard, Tokens
from powerbandit.service.monitoring import metrics
from powerbandit.service.monitoring.refusals import Refusals
from powerbandit.service.storage import exact_json
from powerbandit.service.storage.store import fault
from powerbandit.service.trial import Trial

PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'",
    "Cache-Control": "no-store",
}
READY_SECONDS = 3.0
TALLY_SECONDS = 300
MEANINGS = {
    401: "No token",
    404: "Not stored",
    409: "Conflict",
    413: "Too large",
    422: "Malformed",
    503: "Retry",
}

Id = Annotated[str, Path(description="The participant's id. It is text: 0071 and 71 differ.")]
Number = Annotated[int, Path(description="The participant's own decision number, from 0.")]

logger = logging.getLogger("powerbandit")


class Api(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """`Guard` checks the token, so the routes do not declare it themselves."""
        document = super().openapi()
        document["components"]["securitySchemes"] = {"HTTPBearer": {"type": "http", "scheme": "bearer"}}
        for path in document["paths"].keys() - set(OPEN):
            for route in document["paths"][path].values():
                route["security"] = [{"HTTPBearer": []}]
        return document


class Threads:
    """There are more than can wait for the trial's lock, so a stalled writer never holds up a stored answer."""

    def __init__(self) -> None:
        self._limiter: anyio.CapacityLimiter | None = None

    async def run(self, work: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        self._limiter = self._limiter or anyio.CapacityLimiter(MOST_WAITING + 50)
        return await anyio.to_thread.run_sync(partial(work, *arguments, **options), limiter=self._limiter)

    async def answer(self, work: Callable[..., Any], *arguments: Any, **options: Any) -> Response:
        return Response(json.dumps(await self.run(work, *arguments, **options)), media_type="application/json")


Served = Trial | Components


def trials_of(served: Served) -> dict[str, Trial]:
    return served.trials if isinstance(served, Components) else {"": served}


def create_app(served: Served, token: str, monitor_token: str | None = None, previous: str | None = None) -> FastAPI:
    """`previous` is a token that is accepted too."""
    if not token.strip():
        raise InputError("The server does not start without a token. Give a long random secret.")
    trials, threads = trials_of(served), Threads()
    options: Any = {"docs_url": None, "redoc_url": None, "redirect_slashes": False, "lifespan": _tallying(served)}
    app = Api(title="powerbandit", version=version("powerbandit"), **options)
    if isinstance(served, Components):
        for name, trial in trials.items():
            routes = _routes(trial, threads, partial(served.status_of, name))
            app.include_router(routes, prefix=f"/v1/components/{name}")
    app.include_router(_routes(served, threads, served.status), prefix="/v1")
    app.include_router(_monitoring_routes(served, threads))

    @app.get("/docs", include_in_schema=False)
    def docs() -> HTMLResponse:
        return HTMLResponse(render("routes.html", api=app.openapi()), headers=PAGE_HEADERS)

    def refusals(path: str) -> Refusals:
        """A request that names no component is counted in the first."""
        name = path.removeprefix("/v1/components/").partition("/")[0]
        return trials.get(name, next(iter(trials.values())))._refusals

    async def problem(request: Request, error: Exception) -> JSONResponse:
        if request.method != "GET" and isinstance(
            error, RequestValidationError | HTTPException
        ):  # `Trial` counts others
            counts = refusals(request.scope["path"])
            counts.note("there is no such route" if getattr(error, "status_code", 0) in (404, 405) else MALFORMED)
            await threads.run(counts.save)
        return _problem(error)

    for kind in (InputError, RequestValidationError, HTTPException, sa.exc.SQLAlchemyError):
        app.add_exception_handler(kind, problem)
    tokens = Tokens(token, monitor_token, previous)
    app.add_middleware(Guard, tokens=tokens, note=lambda path, cause: refusals(path).note(cause))
    return app


def _statuses(served: Served) -> dict[str, metrics.Status]:
    try:
        return served.statuses() if isinstance(served, Components) else {"": served.status()}
    except sa.exc.SQLAlchemyError:
        return dict.fromkeys(trials_of(served))


def _tallying(served: Served) -> Callable[[FastAPI], AbstractAsyncContextManager[None]]:
    """The status is taken now and then, so that it has little to count however seldom anyone looks."""

    def tally(stopped: threading.Event) -> None:
        while not stopped.wait(TALLY_SECONDS):
            _statuses(served)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        stopped = threading.Event()
        (thread := threading.Thread(target=tally, args=[stopped], daemon=True)).start()
        yield
        stopped.set()
        await anyio.to_thread.run_sync(thread.join)  # the trial is closed next

    return lifespan


def _routes(served: Served, threads: Threads, status_of: Callable[[], dict[str, Any]]) -> APIRouter:
    responses: Any = {code: {"model": bodies.Problem, "description": text} for code, text in MEANINGS.items()}
    v1 = APIRouter(responses=responses)
    if isinstance(served, Trial):
        _add_decision_routes(v1, served, threads)

    @v1.put("/participants/{id}", response_model=bodies.Enrolment)
    async def enroll(id: Id, body: bodies.EnrolmentRequest | None = None) -> Any:
        """Enrol a participant."""
        return await threads.answer(served.enroll, id, **(body.model_dump(exclude_none=True) if body else {}))

    @v1.put("/participants/{id}/withdrawal", response_model=bodies.Enrolment)
    async def withdraw(id: Id, body: bodies.Empty | None = None) -> Any:
        """Make no more decisions for a participant."""
        return await threads.answer(served.withdraw, id)

    @v1.get("/status")
    def status() -> dict[str, Any]:
        """Accrual, information against the plan, and alerts. It is blind to the effect."""
        return status_of()

    return v1


def _add_decision_routes(v1: APIRouter, trial: Trial, threads: Threads) -> None:
    @v1.put("/participants/{id}/decisions/{n}", response_model=bodies.DecisionAnswer)
    async def decide(id: Id, n: Number, body: bodies.DecisionRequest, request: Request) -> Any:
        """Randomize once. A repeat gets the stored answer; a repeat with another body is a conflict."""
        context = exact_json.loads(await request.body()).get("context")  # `body` has rounded any long number
        return await threads.answer(
            trial.decide, id, n, **body.model_dump(exclude_defaults=True, exclude={"context"}), context=context
        )

    @v1.put("/participants/{id}/decisions/{n}/outcome", response_model=bodies.Revision)
    async def record_outcome(id: Id, n: Number, body: bodies.OutcomeRequest) -> Any:
        """Store an outcome, or correct it."""
        return await threads.answer(trial.record_outcome, id, n, body.value, revision=body.revision)

    @v1.put("/participants/{id}/decisions/{n}/delivery", response_model=bodies.Delivery)
    async def record_delivery(id: Id, n: Number, body: bodies.DeliveryRequest) -> Any:
        """Store whether the action reached the participant. The analysis stays by assignment."""
        return await threads.answer(trial.record_delivery, id, n, body.delivered, revision=body.revision)

    @v1.put("/participants/{id}/schedule", response_model=list[bodies.ScheduleEntry])
    async def schedule(id: Id, body: bodies.ScheduleRequest) -> Any:
        """Actions for a phone to use while it is offline. A decision's entry never changes."""
        return await threads.answer(trial.schedule, id, body.first, body.count)

    @v1.get("/participants/{id}", response_model=bodies.Participant)
    async def read_participant(id: Id) -> Any:
        """What is stored of a participant."""
        return await threads.answer(trial.participant, id)

    @v1.get("/participants/{id}/decisions/{n}", response_model=bodies.StoredDecision)
    async def read_decision(id: Id, n: Number) -> Any:
        """A stored decision, with its context, its outcome's revisions and its delivery."""
        return Response(exact_json.dumps(await threads.run(trial.decision, id, n)), media_type="application/json")


def _monitoring_routes(served: Served, threads: Threads) -> APIRouter:
    router = APIRouter()

    @router.get("/status", include_in_schema=False)
    def status_page() -> HTMLResponse:
        return HTMLResponse(render("status.html", status=served.status()), headers=PAGE_HEADERS)

    @router.get("/metrics", response_class=Response)
    def read_metrics() -> Response:
        """The status in Prometheus's format."""
        return Response(metrics.metrics_text(_statuses(served)), media_type=metrics.CONTENT_TYPE)

    @router.get("/health")
    async def health() -> dict[str, str]:
        """The process is alive. It needs no token."""
        return {"status": "ok"}

    @router.get("/ready", responses={503: {"model": bodies.Problem, "description": MEANINGS[503]}})
    async def ready() -> dict[str, str]:
        """A decision could be stored now. It needs no token."""
        for trial in trials_of(served).values():
            await threads.run(trial._ready, READY_SECONDS)
        return {"status": "ready"}

    return router


def _problem(error: Exception) -> JSONResponse:
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        place = ascii(".".join(map(str, first["loc"])))[:100]
        return JSONResponse({"detail": f"At {place}: {first['msg']}."}, 422)
    if isinstance(error, HTTPException):
        return JSONResponse(
            {"detail": error.detail}, 422 if error.status_code == 400 else error.status_code, error.headers
        )
    if isinstance(error, InputError):
        code = 409 if isinstance(error, ConflictError) else 404 if isinstance(error, NotFoundError) else 422
        return JSONResponse({"detail": str(error)}, code)
    logger.error("The database failed: %s.", fault(error))
    return JSONResponse(
        {"detail": "The database is not available. It is safe to repeat the request."}, 503, {"Retry-After": "1"}
    )
