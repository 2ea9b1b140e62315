"""The passes that an algorithm and its helpers go through, beside numba's own."""

from typing import Any

from numba.core.typed_passes import NativeLowering, NopythonTypeInference
from numba.core.untyped_passes import InlineClosureLikes, LiteralUnroll, WithLifting

from defarm.core.linking import Pipeline
from defarm.kit.compiler.diagnosis import InferringAllErrors
from defarm.kit.compiler.lost_writes import RefuseLostWrites
from defarm.kit.compiler.lowering import Lowering
from defarm.kit.compiler.rewriting import CompareTexts, UseOurIndices, UseOurNumpy
from defarm.kit.compiler.strictness import RequireValues


class BuiltInPipeline(Pipeline):
    replacements = {NativeLowering: Lowering}

    def add_passes(self, passes: Any) -> None:
        passes.add_pass_after(CompareTexts, LiteralUnroll)


class UsersPipeline(BuiltInPipeline):
    """Takes more of NumPy, and refuses what would give a wrong result."""

    replacements = {NativeLowering: Lowering, NopythonTypeInference: InferringAllErrors}

    def add_passes(self, passes: Any) -> None:
        super().add_passes(passes)
        # Once before numba looks at np.array([...]), and again for the bodies of comprehensions.
        passes.add_pass_after(UseOurNumpy, WithLifting)
        passes.add_pass_after(UseOurIndices, InlineClosureLikes)
        passes.add_pass_after(UseOurNumpy, InlineClosureLikes)
        passes.add_pass_after(RequireValues, LiteralUnroll)
        passes.add_pass_after(RefuseLostWrites, NopythonTypeInference)


class BuiltInHelperPipeline(BuiltInPipeline):
    has_machine_code = False


class UsersHelperPipeline(UsersPipeline):
    has_machine_code = False
