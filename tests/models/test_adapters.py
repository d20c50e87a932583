import json
import shutil
from pathlib import Path

import pytest
import torch
import transformers

from ecusum_fast import Decoder, UsageError
from tests.helpers import tiny_model
from tests.models.test_quantized import as_gptq, assert_follows, run, write


def adapted(model, folder, **options):
    """The model with an adapter that is not merged, which is also saved in `folder`."""
    import peft

    config = peft.LoraConfig(
        r=4, target_modules=["k_proj", "up_proj"], init_lora_weights=False, **options
    )
    torch.manual_seed(1)
    (model := peft.get_peft_model(model, config).eval()).save_pretrained(folder)
    return model


@pytest.mark.parametrize("options", [{}, {"use_rslora": True, "use_dora": True}])
def test_every_way_to_name_an_adapter(tokenizer, tiny_folder, tmp_path, options):
    base = transformers.AutoModelForCausalLM.from_pretrained(tiny_folder)
    expected = adapted(base, tmp_path / "lora", **options)
    both = shutil.copytree(tiny_folder, tmp_path / "both")
    shutil.copytree(tmp_path / "lora", both, dirs_exist_ok=True)
    mine, named = tiny_model("llama"), {"adapter": str(tmp_path / "lora")}
    ways = (tiny_folder, named), (tmp_path / "lora", {}), (both, {"adapter": str(both)})
    for model, more in *ways, (mine, named):
        traces, described = run(model, None if model is not mine else tokenizer, **more)
        assert_follows(traces, expected, 1e-4)
        assert described["adapter"]
    assert_follows(run(both, None, adapter="none")[0], mine, 1e-4)
    with pytest.raises(UsageError, match="adapter"):
        Decoder(expected, tokenizer)


def test_an_adapter_on_quantized_weights(tokenizer, tmp_path):
    model = tiny_model("llama")
    write(tmp_path / "gptq", model, as_gptq(model, 4, True, False), {"quant_method": "gptq"})
    expected = adapted(model, tmp_path / "lora")
    assert_follows(
        run(tmp_path / "gptq", tokenizer, adapter=str(tmp_path / "lora"))[0], expected, 1e-4
    )


@pytest.mark.parametrize(
    "other", [{"num_hidden_layers": 1}, {"num_hidden_layers": 3}, {"hidden_size": 32}]
)
def test_an_adapter_of_another_model_is_refused(tiny_folder, tmp_path, other):
    adapted(tiny_model("llama", **other), tmp_path)
    with pytest.raises(UsageError, match="cannot merge the adapter"):
        Decoder(tiny_folder, adapter=str(tmp_path))
    with pytest.raises(UsageError, match="is an adapter"):
        Decoder(tmp_path)


def test_a_study_compares_checkpoints_and_says_what_ran(cli, tiny_folder, tokenizer, tmp_path):
    model = tiny_model("llama")
    write(tmp_path / "w3", model, as_gptq(model, 3, True, False), {"quant_method": "gptq"})
    tokenizer.save_pretrained(tmp_path / "w3")
    adapted(model, tmp_path / "lora")
    shutil.copytree(tiny_folder, "base")
    small = "data=demo", "data.limit=2", "sampling.max_new_tokens=8", "precisions=[fp32,nf4]"
    cli("study", "checkpoints=[base,w3,{name:tuned,path:w3,adapter:lora}]", *small, "out=s")
    rows = json.loads(Path("s/summary.json").read_text())["models"]
    names = ["base-fp32", "base-nf4", "w3-fp32", "tuned-fp32"]
    assert [row["name"] for row in rows] == [f"{name} vanilla" for name in names]
    assert [(row["quantization"] or {}).get("bits") for row in rows] == [None, 4, 3, 3]
    assert "mcnemar_p" in rows[3] and rows[3]["adapter"] == "lora"
    assert "gptq, 3 bits, groups of 32, expanded" in Path("s/report.html").read_text()
    assert "no folder" in cli("study", "checkpoints=[base,./none]", *small, "out=t", status=2).err
    assert not Path("t/runs").exists()


@pytest.mark.parametrize("precision", ["fp32", "nf4"])
def test_the_doctor_holds_a_model_to_transformers(cli, tiny_folder, monkeypatch, precision):
    nothing = {"facts": {}, "checks": [], "benchmark": {}}
    monkeypatch.setattr(
        "ecusum_fast.cli.commands.doctor.diagnose", lambda *_: dict(nothing, checks=[])
    )
    command = "doctor", f"model.path={tiny_folder}", f"precision={precision}", "backend=reference"
    assert "check transformers: ok" in cli(*command).out
    monkeypatch.setattr("ecusum_fast.kernels.rotary.reference._rotate", lambda x, _: x)
    assert "check transformers: FAILED" in cli(*command, status=2).out
