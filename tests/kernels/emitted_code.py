"""Compile every CPU kernel for another processor, run none, and audit the output.

emitted_code.py CPU. A script, since Numba settles its target once.
"""

import json
import os
import re
import sys
import tempfile

AVX2 = "+sse2,+avx,+avx2,+fma,+f16c"
AVX512 = f"{AVX2},+avx512f,+avx512bw,+avx512dq,+avx512vl"
FEATURES = {"skylake-avx512": AVX512, "znver4": f"{AVX512},+avx512bf16,+avx512vnni"}
ARM = "neoverse-n1"
_NAME = r'%(?:"[^"]*"|[-\w.$]+)'


def overaligned_accesses(llvm):
    """Loads and stores that claim more alignment than the stack slot which they touch has."""
    found = []
    for function in llvm.split("\ndefine "):
        slots = {n: int(a) for n, a in re.findall(rf"({_NAME}) = alloca .*align (\d+)", function)}
        for name, base in re.findall(rf"({_NAME}) = getelementptr .*?, ptr ({_NAME})", function):
            if base in slots:
                slots[name] = slots[base]
        access = rf"(?:load|store) .*ptr ({_NAME}), align (\d+)"
        found += [n for n, a in re.findall(access, function) if int(a) > slots.get(n, int(a))]
    return found


def aligned_moves(assembly):
    """How many x86 moves need an aligned stack address, and those whose address is not."""
    count, wrong = 0, []
    for function in assembly.split(".cfi_startproc"):
        frame = max([16, *map(int, re.findall(r"andq\s+\$-(\d+), %rsp", function))])
        lowered = 0  # by the padding and the arguments of a call that is being prepared
        for line in map(str.strip, function.splitlines()):
            if re.match(r"subq\s+\$8, %rsp", line) or (lowered and line.startswith("pushq")):
                lowered += 8
            elif line.startswith("callq"):
                lowered = 0
            elif move := re.match(r"vmov(?:aps|apd|dqa\d*)\s.*?(-?\d*)\(%rsp\)", line):
                width = {"x": 16, "y": 32, "z": 64}[re.search(r"%([xyz])mm", line)[1]]
                count += 1
                if (int(move[1] or 0) - lowered) % width or frame < width:
                    wrong.append(line)
    return count, wrong


def tile_loops(assembly):
    """(instruction, how many, vector reloads from the stack) of each loop that is one block."""
    for block in re.split(r"\n(?=\.LBB)", assembly):
        label = block.partition(":")[0]
        if label.startswith(".LBB") and f"\t{label}\n" in block:
            body = block[: block.index(f"\t{label}\n")]
            spills = len(re.findall(r"(?:16|32|64)-byte (?:Folded )?(?:Spill|Reload)", body))
            for name in "vfmadd|fmla", "vpmaddwd", "vpdpwssd", "vdpbf16ps":
                if count := len(re.findall(name, body)):
                    yield name, count, spills


def for_arm(llvm):
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    target = binding.Target.from_triple("aarch64-unknown-linux-gnu")
    machine = target.create_target_machine(ARM, opt=3)
    machine.set_asm_verbosity(True)
    # This machine's back end has already lowered some atomic updates to forms of its own.
    llvm = llvm.replace("@llvm.x86.atomic.", "@atomic.")
    llvm = re.sub(r"declare .*@atomic\..*", lambda line: line[0].replace(" immarg", ""), llvm)
    module = binding.parse_assembly(llvm)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_assembly(module)


def compile_without_running():
    import numba
    import torch

    from ecusum_fast.engine.checks.cases import CASES, cases_for
    from ecusum_fast.kernels.linear import cpu
    from ecusum_fast.kernels.support import linking
    from tests.kernels import every_cpu_kernel as every

    subjects, kernels = list(every.subjects()), every.kernels()
    for module, name, kernel in kernels:
        if name != "_link":
            compile_ = lambda *args, k=kernel: k.compile(tuple(map(numba.typeof, args)))  # noqa: E731
            setattr(module, name, compile_)
    compile_routines = linking.compile_routines
    linking.compile_routines = lambda *args: compile_routines(*args) and (lambda *_: None)
    cpu._bf16_verdict = lambda _product: (True, False)
    torch.set_num_threads(1)
    for setup in subjects:
        for name in cases_for(setup):
            list(CASES[name](setup))
    for weight, dense in every.weights():
        cpu.PanelLinear(weight, None)(dense.float())
    for name in "nf4", "fp8":
        kind = every.PackedKind(*every.CODINGS[name], 128)
        cpu.prepare_linear(every.random_weight(kind, 4, torch.bfloat16), None)
    cpu.prepare_linear(torch.ones(4, 8).bfloat16(), None).look_up(torch.arange(2))
    return [(name, kernel, types) for _, name, kernel in kernels for types in kernel.signatures]


def audit(cpu):
    from llvmlite import ir
    from numba.core.registry import cpu_target

    from ecusum_fast.kernels.support import atomics, vector_ir

    cpu_target.target_context.codegen()._tm.set_asm_verbosity(True)
    report = {"kernels": [], "overaligned": [], "misaligned": [], "aligned_moves": 0, "loops": []}
    report["registers"] = []
    if cpu == ARM:  # Numba compiles for this machine alone, so the IR goes to ARM's back end.
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "spin")
        builder = ir.IRBuilder(function.append_basic_block())
        atomics.emit_pause(builder, "aarch64")
        builder.ret_void()
        assert "isb" in for_arm(str(function.module))
        vector_ir.has_feature, atomics.emit_pause = "neon".__eq__, lambda *_: None
    for name, kernel, types in compile_without_running():
        llvm = kernel.inspect_llvm(types)
        assembly = for_arm(llvm) if cpu == ARM else kernel.inspect_asm(types)
        count, wrong = aligned_moves(assembly)
        report["kernels"].append(name)
        report["overaligned"] += overaligned_accesses(llvm)
        report["misaligned"] += wrong
        report["aligned_moves"] += count
        if name == "_link":
            report["loops"] += tile_loops(assembly)
            report["registers"] += re.findall(r"(?:vfmadd\w+ps.*%|fmla\s+)([a-z]+)", assembly)[:1]
    return report


if __name__ == "__main__":
    (target,) = sys.argv[1:]
    if target != ARM:
        os.environ |= {"NUMBA_CPU_NAME": target, "NUMBA_CPU_FEATURES": FEATURES[target]}
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        print(json.dumps(audit(target)))
