"""Reads a JSON API whose pages are `{"items": [...], "next": URL or null}`."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO
from urllib.parse import urljoin

import airlock


@dataclass
class Config:
    url: str
    columns: dict[str, str]
    token: str | None = None


def get_page(url: str, config: Config) -> Any:
    headers = {} if config.token is None else {"Authorization": f"Bearer {config.token}"}
    response = airlock.fetch(url, headers=headers)
    if response.status != 200:
        is_transient = response.status == 429 or response.status >= 500
        raise airlock.Error(f"{url} answered with status {response.status}", retryable=is_transient)
    return json.loads(response.body)


@airlock.source(config=Config, makes=lambda config: config.columns, powers=["http"])
def read_pages(_: BinaryIO, config: Config) -> Iterator[airlock.Row | airlock.Reject]:
    url = config.url
    while True:
        page = get_page(url, config)
        for item in page["items"]:
            if missing := [name for name in config.columns if name not in item]:
                yield airlock.Reject(f"{json.dumps(item)} has no {missing[0]}")
            else:
                yield {name: item[name] for name in config.columns}
        if page["next"] is None:
            return
        url = urljoin(url, page["next"])
