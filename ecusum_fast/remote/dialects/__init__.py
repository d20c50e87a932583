"""How each kind of server is spoken to."""

from ecusum_fast.remote.dialects.base import Dialect
from ecusum_fast.remote.dialects.llama_cpp import LlamaCpp
from ecusum_fast.remote.dialects.sglang import SGLang
from ecusum_fast.remote.dialects.vllm import Ecusum, Vllm

DIALECTS: dict[str, type[Dialect]] = {kind.kind: kind for kind in (Vllm, LlamaCpp, SGLang, Ecusum)}
