"""What the fork server imports and compiles once, for every process that a test starts."""

import pytest  # noqa: F401
import transformers.models.mixtral.modeling_mixtral  # noqa: F401

import moe_placement as mp
from moe_placement.routing.routes import compile_routing
from support import models

mp.Controller(mp.Placement([[[0]]]), models.COST)
compile_routing()
