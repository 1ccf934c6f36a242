"""Modules that give a layer of its own to each matrix that transformers holds fused or stacked."""

from typing import Any

import torch


class JoinedEmbedding(torch.nn.ModuleList):  # type: ignore[misc,unused-ignore]
    """A table that a checkpoint holds in parts, each of which can be packed."""

    @property
    def weight(self) -> Any:
        """transformers asks for its device."""
        return self[0].weight

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        rows, first = None, 0
        for part in self:
            own = (ids >= first) & (ids < first + part.num_embeddings)
            found = part(torch.where(own, ids - first, 0))
            rows = found if rows is None else torch.where(own[..., None], found, rows)
            first += part.num_embeddings
        assert rows is not None
        return rows


class GateAndUp(torch.nn.Module):  # type: ignore[misc,unused-ignore]
    """In place of one layer that a store holds as two."""

    def __init__(self, fused: torch.nn.Linear) -> None:
        super().__init__()
        self.gate_proj, self.up_proj = (
            torch.nn.Linear(fused.in_features, fused.out_features // 2, bias=False, device="meta")
            for _ in range(2)
        )

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return torch.cat([self.gate_proj(inputs), self.up_proj(inputs)], dim=-1)


class Experts(torch.nn.ModuleList):  # type: ignore[misc,unused-ignore]
    """In place of the stacked experts of transformers 5: a layer, which can be packed, for each matrix."""

    def __init__(self, stacked: torch.nn.Module) -> None:
        count, hidden, width = stacked.down_proj.shape
        # gpt-oss alone has biases. Its stacks are transposed, and its gate and up alternate.
        alternates = hasattr(stacked, "down_proj_bias")
        if alternates:
            hidden, width = width, hidden
        sides = {"gate_proj": (hidden, width), "up_proj": (hidden, width), "down_proj": (width, hidden)}
        if not hasattr(stacked, "gate_up_proj"):
            del sides["gate_proj"]
        super().__init__(
            torch.nn.ModuleDict(
                {name: torch.nn.Linear(*side, bias=alternates, device="meta") for name, side in sides.items()}
            )
            for _ in range(count)
        )
        self.alternates = alternates
        # As plain functions, since a module would count as one more expert.
        self.activate = stacked.act_fn.forward if hasattr(stacked, "act_fn") else None
        self.apply_gate = getattr(stacked, "_apply_gate", None)

    def widen(self, expert: torch.nn.ModuleDict, inputs: torch.Tensor) -> torch.Tensor:
        """What the expert's last matrix reads."""
        up = expert.up_proj(inputs)
        if self.apply_gate and "gate_proj" in expert:
            both = torch.stack([expert.gate_proj(inputs), up], dim=-1 if self.alternates else -2)
            return self.apply_gate(both.flatten(-2))
        assert self.activate
        return self.activate(expert.gate_proj(inputs)) * up if "gate_proj" in expert else self.activate(up)

    def forward(self, inputs: torch.Tensor, chosen: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """`inputs` is [tokens, hidden]; the others are [tokens, experts that a token takes]."""
        outputs = torch.zeros_like(inputs)
        for number in chosen.unique().tolist():
            tokens, places = torch.where(chosen == number)
            given = self[number].down_proj(self.widen(self[number], inputs[tokens]))
            outputs.index_add_(0, tokens, (given * weights[tokens, places, None]).to(outputs.dtype))
        return outputs
