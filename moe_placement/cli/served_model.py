"""Getting `attach` into `transformers serve`, which loads its model in a process of its own.

The server sends that process its model loader, so a subclass of the loader is the way in.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, ClassVar

import huggingface_hub
import torch
import transformers

from moe_placement.runtime import attach

try:
    import typer
    from transformers.cli.serve import Serve
    from transformers.cli.serving import model_manager
    from transformers.cli.serving.model_manager import ModelLoader
except ImportError as error:
    raise ImportError(
        f'this needs a later transformers than {transformers.__version__}, or its "serving" extra: '
        f'pip install --upgrade "transformers[serving]" ({error})'
    ) from None


class _AttachingLoader(ModelLoader):
    requested: ClassVar[tuple[dict[str, Any], bool]] = ({}, False)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Only the object goes to the model's process, not what was set on its class.
        self._settings, self._own_experts = self.requested

    def _load_model(self, model_id: str, **options: Any) -> Any:
        if self.device == "auto" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
            self.device: str | int = int(os.environ["LOCAL_RANK"])
        if self._own_experts:
            model, checkpoint = self._on_meta(model_id)
        else:
            model, checkpoint = super()._load_model(model_id, **options), None
        # The server makes no collective calls of its own, so lending is safe under NCCL too.
        attach(model, checkpoint=checkpoint, lend=True, **self._settings)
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


def run_server(arguments: list[str], settings: dict[str, Any], own_experts: bool) -> None:
    """`arguments` are those of `transformers serve`, and `settings` those of `attach`."""
    _AttachingLoader.requested = settings, own_experts
    model_manager.ModelLoader = _AttachingLoader
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command()(Serve)
    app(arguments, prog_name="moe-placement serve")
