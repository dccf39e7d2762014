"""The cause of a failure."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

NOT_A_NUMBER = '"the value is NaN%', '"the objective gave %', '"constraint % is NaN%'
"""How the errors began, as JSON, of the runs that gave an answer but no finite one."""


def upgrade() -> None:
    op.add_column("evaluations", sa.Column("cause", sa.Text))
    runs = sa.table("evaluations", sa.column("status"), sa.column("error"), sa.column("cause"))
    answered = sa.or_(*(runs.c.error.like(pattern) for pattern in NOT_A_NUMBER))
    cause = sa.case((answered, "nan"), else_="error")
    op.execute(runs.update().where(runs.c.status == "failed").values(cause=cause))
