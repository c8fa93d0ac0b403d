"""A query that stands in place of a file. Its password is never part of it, so no stored experiment can hold one."""

import os
import re
from typing import Self
from urllib.parse import quote, unquote

from pydantic import Field, PrivateAttr, SecretStr, field_validator

from pvray.errors import UserError
from pvray.values import Value

PASSWORD_VARIABLE = "PVRAY_SQL_PASSWORD"

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_PASSWORD = re.compile(r"(?is)^[^:/]+://[^:/]*:(.+)@|[?&](?:password|passwd|pwd)=([^&]+)")
_written_passwords: dict[str, str] = {}
"""By URL, the passwords that were written into one. They last as long as this process."""


class Sql(Value):
    url: str = Field(min_length=1)
    """In SQLAlchemy's form. `${NAME}` stands for an environment variable."""
    query: str = Field(min_length=1)
    """It may use the bound parameters `:id` and `:since`."""
    _address: SecretStr | None = PrivateAttr(None)

    @field_validator("url")
    @classmethod
    def _without_password(cls, url: str) -> str:
        passwords = set()
        for found in reversed(list(_PASSWORD.finditer(url))):
            start, end = found.span(found.lastindex or 0)
            if not _VARIABLE.fullmatch(url[start:end]):
                passwords.add(unquote(url[start:end]))
                url = f"{url[:start]}${{{PASSWORD_VARIABLE}}}{url[end:]}"
        if len(passwords) > 1 or re.search(r"(?i)(pwd|password)(%3D|=)(?!\$\{)", url):
            raise ValueError("put this URL in an environment variable, and name that here, like ${METERS_DB}")
        if passwords:
            _written_passwords[url] = passwords.pop()
        return url

    @field_validator("query")
    @classmethod
    def _only_reads(cls, query: str) -> str:
        statement = re.sub(r"(?s)--[^\n]*|/\*.*?\*/|'[^']*'", " ", query).strip().rstrip(";")
        if not re.match(r"(?i)[\s(]*(select|with|values|table)\b", statement) or ";" in statement:
            raise ValueError("pvray only reads. Write one statement that begins with select or with")
        return query

    @property
    def lacks_its_password(self) -> bool:
        """Whether only this process knows the password, so that a later command will need it from the environment."""
        return self.url in _written_passwords and not os.environ.get(PASSWORD_VARIABLE)

    def address(self) -> SecretStr:
        """Return the URL with its variables filled in."""
        return self._address or SecretStr(_VARIABLE.sub(self._value_of, self.url))

    def resolved(self) -> Self:
        """Return a copy that needs no environment, for a worker on another node."""
        copy = self.model_copy()
        copy._address = self.address()
        return copy

    def _value_of(self, variable: re.Match[str]) -> str:
        name = variable[1]
        value = (name == PASSWORD_VARIABLE and _written_passwords.get(self.url)) or os.environ.get(name)
        if not value and name == PASSWORD_VARIABLE:
            raise UserError(f"source.sql.url: pvray does not store a database's password. Set it in {name}.")
        if not value:
            raise UserError(f"source.sql.url needs the environment variable {name}. Set it.")
        is_password = any(found.span(found.lastindex or 0) == variable.span() for found in _PASSWORD.finditer(self.url))
        return quote(value, safe="") if is_password else value


def is_database_url(text: str) -> bool:
    """Tell a database from a path or a storage URI, for a command that takes either."""
    scheme, found, _ = text.partition("://")
    return bool(found) and scheme.partition("+")[0] in ("sqlite", "postgresql", "postgres", "mysql", "mariadb", "mssql")
