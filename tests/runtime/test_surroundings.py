"""Models with something else on or around their modules: served rightly, or refused untouched."""

import contextlib
import sys
import types

import accelerate
import peft
import pytest
import torch
import transformers
from torch import nn
from torch.nn.utils import parametrize

import moe_placement as mp
from support import models, remote_code
from support.processes import on_ranks

load = transformers.AutoModelForCausalLM.from_pretrained


@contextlib.contextmanager
def refused(model, cause):
    """The body raises ValueError, and leaves every module and tensor of `model` as it was."""

    def description():
        tensors = [*model.named_parameters(), *model.named_buffers()]
        modules = [(name, module, sorted(vars(module))) for name, module in model.named_modules()]
        return modules, [(name, id(t), t._version, t.shape) for name, t in tensors]

    before = description()
    with pytest.raises(ValueError, match=cause):
        yield
    assert description() == before


def with_lora(model, **targets):
    torch.manual_seed(1)
    config = peft.LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False, r=2, **targets)
    return peft.get_peft_model(model, config).eval()


class Chat(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def generate(self, ids, **options):
        return self.inner.generate(ids, **options)


WRAPPERS = {
    "lora": lambda model: with_lora(model, target_modules=["q_proj"]),
    "plain": lambda model: Chat(model).eval(),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrappers_generate_is_counted_pass_by_pass(wrapper):
    model, reference = map(WRAPPERS[wrapper], models.with_reference())
    runtime, watcher = mp.attach(model, devices=2, cost=models.COST), mp.watch(reference)
    models.assert_same_generation(model, reference, models.prompts(), tokens=4)
    summary = runtime.summary()
    assert (summary["passes"], summary["tokens"], watcher.counts.sum()) == (4, 120, 120)


def test_a_wrapper_around_a_hand_written_model_and_a_base_model_alone_are_counted():
    wrapper, model = Chat(models.Routed()).eval(), models.tiny()
    watchers = mp.watch(wrapper), mp.watch(model)
    wrapper.inner(*models.batch(21))
    model.model(models.prompts())
    assert [watcher.counts.sum() for watcher in watchers] == [84, 84]


def test_lora_on_stacked_experts_is_watched_but_served_only_once_merged():
    targets = {"target_modules": [], "target_parameters": ["experts.gate_up_proj", "down_proj"]}
    model, reference = (with_lora(each, **targets) for each in models.with_reference())
    with refused(model, r"LoRA.*merge_and_unload"):
        mp.attach(model, devices=2)
    watcher = mp.watch(model)
    models.assert_same_logits(model, reference, models.prompts(), atol=0)
    assert watcher.counts.sum() == 84
    watcher.detach()
    models.serve_across_moves(model.merge_and_unload(), reference, devices=2, same_weights=False)


def test_lora_inside_listed_experts_moves_with_them_and_cannot_be_switched():
    targets = {"target_modules": ["up_proj"]}
    model, reference = (with_lora(remote_code.with_list_blocks(), **targets) for _ in range(2))
    models.serve_across_moves(model, reference, devices=2)
    mp.attach(model, devices=2, cost=models.COST)
    with pytest.raises(RuntimeError, match=r"inside the experts.*detach"):
        model.base_model.disable_adapter_layers()


def experts_of(model):
    return model.model.layers[1].mlp.experts


def doubling_hook(model):
    experts_of(model).register_forward_hook(lambda module, args, output: 2 * output)


def doubling_method(model):
    def forward(self, *args):
        return 2 * type(self).forward(self, *args)

    experts_of(model).forward = types.MethodType(forward, experts_of(model))


def tanh_of_the_weights(model):
    parametrize.register_parametrization(experts_of(model), "down_proj", nn.Tanh())


def device_hooks(model):
    accelerate.hooks.attach_execution_device_hook(model, "cpu")


@pytest.mark.parametrize(
    "change", [doubling_hook, doubling_method, tanh_of_the_weights, device_hooks]
)
def test_changes_that_can_follow_the_experts_do(change):
    pair = models.tiny(), models.tiny()
    for model in pair:
        change(model)
    models.serve_across_moves(*pair, devices=3)


def inner_hook(model):
    experts_of(model).act_fn.register_forward_hook(lambda module, args, output: 2 * output)


def closure(model):
    inner = experts_of(model).forward
    experts_of(model).forward = lambda *args: 2 * inner(*args)


def mixing_parametrization(model):
    parametrize.register_parametrization(experts_of(model), "down_proj", nn.Softmax(0))


def fused_block(model):
    def forward(self, hidden):
        return hidden * self.experts.down_proj.sum()

    block = model.model.layers[0].mlp
    block.forward = types.MethodType(forward, block)


def megamoe(model):
    model.config._experts_implementation_internal = "deepgemm_megamoe"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (inner_hook, r"layers.1.mlp.experts.act_fn has a forward hook"),
        (closure, r"forward of model.layers.1.mlp.experts was replaced by closure"),
        (mixing_parametrization, "remove_parametrizations"),
        (fused_block, "never calls the experts"),
        (megamoe, "sends tokens between ranks by itself"),
        (lambda model: accelerate.cpu_offload(model, "cpu"), "offloaded"),
    ],
)
def test_the_others_are_refused_by_their_cause(change, cause):
    model = models.tiny()
    change(model)
    with refused(model, cause):
        mp.attach(model, devices=2)


def test_offloaded_experts_can_be_watched():
    model, reference = models.with_reference()
    watchers = mp.watch(accelerate.cpu_offload(model, "cpu")), mp.watch(reference)
    models.assert_same_logits(model, reference, models.prompts())
    assert watchers[0].counts.tolist() == watchers[1].counts.tolist()


def test_a_checkpoint_that_fails_part_way_leaves_the_model_on_meta(tmp_path):
    models.tiny(intermediate_size=16).save_pretrained(tmp_path)
    with torch.device("meta"):
        model = models.tiny()
    with refused(model, "has shape"):
        mp.attach(model, devices=2, checkpoint=tmp_path)


def test_transformers_4_is_named(monkeypatch):
    model = models.tiny()
    monkeypatch.setattr(sys.modules["transformers"], "__version__", "4.57.1")
    with refused(model, r"transformers 4.57.1, but version 5 is needed"):
        mp.watch(model)


def tensor_parallel(rank, folder, sizes):
    reference = load(folder)
    model = load(folder, distributed_config=transformers.DistributedConfig(**sizes))
    summary = models.serve_across_moves(model, reference, same_weights=False)
    assert summary["tokens"] == summary["passes"] * 84


@pytest.mark.parametrize("sizes", [{"tp_size": 2}, {"tp_size": 2, "ep_size": 2}])
def test_tensor_parallel_ranks_share_a_batch(sizes, tmp_path):
    models.tiny("qwen3_moe").save_pretrained(tmp_path)
    on_ranks(2, tensor_parallel, tmp_path, sizes)


def other_shardings(rank, folder):
    inside_experts = {
        "model.layers.*.mlp.experts.gate_up_proj": "packed_colwise",
        "model.layers.*.mlp.experts.down_proj": "rowwise",
        "model.layers.*.mlp.experts": "moe_tp_experts",
    }
    for sizes, cause in (
        ({"fsdp_size": 2}, "FSDP"),
        ({"fsdp_size": 2, "ep_size": 2}, "FSDP"),
        ({"dp_replicate_size": 2}, "dp_replicate_size"),
        ({"pp_size": 2}, "pipeline stages"),
        ({"tp_size": 2, "tp_plan": inside_experts}, "only whole experts"),
    ):
        model = load(folder, distributed_config=transformers.DistributedConfig(**sizes))
        with refused(model, cause):
            mp.attach(model)
        watcher = mp.watch(model)
        with torch.no_grad():
            model(models.prompts())
        assert watcher.counts.shape[1] == 8
        assert set(watcher.counts.sum(1)) == {42}


def test_other_shardings_are_refused_but_can_be_watched(tmp_path):
    models.tiny("qwen3_moe").save_pretrained(tmp_path)
    on_ranks(2, other_shardings, tmp_path)
