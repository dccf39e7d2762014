import sqlite3
from contextlib import closing

import pytest

from nmservice.store.errors import StoreError
from nmservice.store.store import Store


def test_another_programs_sqlite_file_is_refused_untouched(tmp_path):
    path = tmp_path / "recipes.db"
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("CREATE TABLE recipes (name)")
    before = path.read_bytes()
    with pytest.raises(StoreError, match=r"recipes\.db holds another program's tables"):
        Store(path)
    assert path.read_bytes() == before


def test_on_postgresql_only_tables_with_our_names_are_in_the_way(postgres, postgres_url):
    postgres.execute("CREATE TABLE jobs (title text)", postgres_url)
    with pytest.raises(StoreError, match="holds another program's tables"):
        Store(postgres_url)
    postgres.execute("ALTER TABLE jobs RENAME TO vacancies", postgres_url)
    with Store(postgres_url) as store:
        assert store.jobs.counts() == {}
