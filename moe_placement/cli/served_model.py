"""Getting `attach` into `transformers serve`, which loads its model in a process of its own.

The server sends that process its model loader, so a subclass of the loader is the way in.
"""

from __future__ import annotations

import itertools
import logging
import os
import signal
import sys
import tempfile
from pathlib import Path
from typing import Any, ClassVar, cast

import huggingface_hub
import torch
import transformers

from moe_placement._support.threads import start_or_run
from moe_placement.cli.status_board import StatusBoard
from moe_placement.runtime import attach

try:
    import typer
    from fastapi.responses import JSONResponse, PlainTextResponse
    from transformers.cli.serve import Serve
    from transformers.cli.serving import model_manager, server
    from transformers.cli.serving.model_manager import ModelLoader
except ImportError as error:
    raise ImportError(
        f'this needs a later transformers than {transformers.__version__}, or its "serving" extra: '
        f'pip install --upgrade "transformers[serving]" ({error})'
    ) from None


try:
    import prometheus_client
except ImportError:
    prometheus_client = None  # type: ignore[assignment]

logger = logging.getLogger(__name__)

_CACHE_SHARE = 0.1  # of the free memory, for all ranks on a host
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class _AttachingLoader(ModelLoader):
    requested: ClassVar[tuple[dict[str, Any], bool, StatusBoard]]

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Only the object goes to the model's process, not what was set on its class.
        self._settings, self._own_experts, self.board = self.requested

    def _load_model(self, model_id: str, **options: Any) -> Any:
        if self.device == "auto" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
            self.device: str | int = int(os.environ["LOCAL_RANK"])
        if self._own_experts:
            model, checkpoint = self._on_meta(model_id)
        else:
            model, checkpoint = super()._load_model(model_id, **options), None
        # The server makes no collective calls of its own, so lending is safe under NCCL too.
        registry = prometheus_client and prometheus_client.CollectorRegistry()
        runtime = attach(
            model, checkpoint=checkpoint, lend=True, metrics=registry, **self._settings
        )

        def metrics() -> str | None:
            return prometheus_client.generate_latest(registry).decode() if registry else None

        self.board.post(runtime.status(), metrics())
        start_or_run("moe-status", lambda: self.board.keep_posted(runtime.status, metrics))
        return model

    def _on_meta(self, model_id: str) -> tuple[Any, Path]:
        """The model without its weights, and the folder that has them."""
        repository, revision, _ = model_manager.parse_model_id(model_id)
        folder = Path(repository)
        if not folder.is_dir():
            folder = Path(huggingface_hub.snapshot_download(repository, revision=revision))
        config = self.load_config(model_id)[0]
        with torch.device("meta"):
            model = transformers.AutoModelForCausalLM.from_config(
                config,
                dtype=config.dtype if self.dtype == "auto" else self.dtype,
                attn_implementation=self.attn_implementation,
                trust_remote_code=self.trust_remote_code,
            )
        return model, folder


class _ReportingServer(Serve):
    def run(self, *args: Any, **kwargs: Any) -> None:
        """This runs in each process that speaks HTTP."""
        build = server.build_server

        def build_with_status(models: Any, *handlers: Any, **options: Any) -> Any:
            app = build(models, *handlers, **options)
            _add_status(app, models, cast(_AttachingLoader, self.loader).board)
            return app

        server.build_server = build_with_status
        # uvicorn ends by raising the signal again. Were this process to die of it, the model's
        # would exit with its files unwritten. An ordinary exit waits for that one.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        super().run(*args, **kwargs)


def _add_status(app: Any, models: Any, board: StatusBoard) -> None:
    app.router.routes[:] = [x for x in app.router.routes if getattr(x, "path", "") != "/health"]

    @app.get("/health")
    async def health() -> JSONResponse:
        state, reason = board.read()[0] or ("silent", "the model's process does not answer")
        is_loaded = any(engine.process_running for engine in models.engines.values())
        if models.is_dead and state != "finished":
            state, reason = "finished", "the model's process has died"
        elif not is_loaded and not models.is_dead:  # after /reset, the next request loads it
            state, reason = "serving", None
        is_well = state in ("serving", "degraded")
        body = {"status": "ok" if is_well else "unhealthy", "state": state, "reason": reason}
        return JSONResponse(body, 200 if is_well else 503)

    @app.get("/metrics")
    async def metrics() -> PlainTextResponse:
        if prometheus_client is None:
            return PlainTextResponse("metrics need: pip install prometheus-client", 501)
        status, text = board.read()
        if status is None:  # a scrape that fails is truer than old figures
            return PlainTextResponse("the model's process does not answer", 503)
        return PlainTextResponse(text, media_type=_METRICS_TYPE)


def cache_limit(arguments: list[str]) -> list[str]:
    """Further arguments, to keep the key-value cache of continuous batching within bounds.

    On the CPU, transformers would give each rank's 60% of the host's free memory.
    """
    words = [word for argument in arguments for word in argument.split("=")]
    is_on_cpu = not torch.cuda.is_available() or ("--device", "cpu") in itertools.pairwise(words)
    is_sized = {"--cb-num-blocks", "--cb-max-memory-percent"} & set(words)
    if "--continuous-batching" not in words or is_sized or not is_on_cpu:
        return []
    share = _CACHE_SHARE / int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    logger.warning(
        "the key-value cache gets %.3g of the free memory; --cb-max-memory-percent changes that",
        share,
    )
    return ["--cb-max-memory-percent", str(share)]


def run_server(arguments: list[str], settings: dict[str, Any], own_experts: bool) -> None:
    """`arguments` are those of `transformers serve`, and `settings` those of `attach`."""
    model_manager.ModelLoader = _AttachingLoader
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command()(_ReportingServer)
    with tempfile.TemporaryDirectory(prefix="moe-placement-", ignore_cleanup_errors=True) as folder:
        _AttachingLoader.requested = settings, own_experts, StatusBoard(Path(folder))
        app(arguments + cache_limit(arguments), prog_name="moe-placement serve")
