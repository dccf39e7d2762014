"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _required(**columns: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in columns.items()]


def _optional(**columns: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name, kind in columns.items()]


def _of_job(name: str, key: dict[str, Any], *parts: Any) -> None:
    op.create_table(
        name,
        sa.Column("job", sa.Text, sa.ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
        *(sa.Column(column, kind, primary_key=True) for column, kind in key.items()),
        *parts,
    )


def upgrade() -> None:
    text, whole, big, real, blob = sa.Text, sa.Integer, sa.BigInteger, sa.Double, sa.LargeBinary
    op.create_table(
        "jobs",
        sa.Column("position", whole, primary_key=True),
        *_required(id=text, status=text, revision=whole, version=big, summary=text),
        *_required(created_at=real),
        *_optional(name=text, best=whole, stop=text, submitted_by=text, ended_at=real),
        *_optional(best_guess=whole, idempotency_key=text, request_digest=text),
        sa.UniqueConstraint("id"),
        sa.UniqueConstraint("idempotency_key"),
    )
    op.create_index("jobs_by_status", "jobs", ["status", "position"])
    _of_job("specs", {}, *_required(spec=text, given_stop=text))
    _of_job("checkpoints", {}, *_required(tracks=text))
    _of_job("files", {"name": text}, *_required(content=blob, executable=sa.Boolean))
    _of_job(
        "evaluations",
        {"number": whole},
        *_required(point=blob, digest=blob, attempt=whole, final=sa.Boolean, used=sa.Boolean),
        *_required(status=text, started=real, seconds=real, slot=whole),
        *_required(constraints=text, outputs=text),
        *_optional(f=real, error=text),
        sa.UniqueConstraint("job", "digest", "attempt", name="one_outcome"),
    )
    _of_job(
        "iterations",
        {"start": whole, "number": whole},
        *_required(step=text, evaluations=big, point=blob),
        *_optional(f=real, size=real, simplex=blob, simplex_values=text),
    )
    _of_job(
        "improvements",
        {"number": whole},
        *_required(evaluations=big, seconds=real, f=real, run=whole),
    )
    _of_job("folders", {"run": whole}, *_required(cost=real, archive=blob))
    _of_job(
        "offers",
        {"id": whole},
        *_required(point=blob, collected=sa.Boolean),
        *_optional(leased_at=real, expires_at=real, told=text, told_at=real),
    )
    op.create_index("open_offers", "offers", ["collected", "job", "id"])
    op.create_table(
        "tokens",
        sa.Column("name", text, primary_key=True),
        *_required(role=text, digest=text, created_at=real),
    )
    leader = op.create_table(
        "leader",
        sa.Column("epoch", big, primary_key=True, autoincrement=False),
        *_optional(beat=big),
    )
    op.bulk_insert(leader, [{"epoch": 0}])
