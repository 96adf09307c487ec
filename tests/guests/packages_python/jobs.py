"""Everyday uses of data-cleaning packages and of the standard library. Each imports late. CPython runs them too."""

import io
import json
from datetime import UTC, date, datetime

JOBS = {}
MOMENTS = [datetime(year, month, 1, 12, tzinfo=UTC) for year in (1985, 2024, 2031) for month in (1, 7)]
ZONES = ["Europe/Berlin", "America/Sao_Paulo", "Australia/Lord_Howe", "Asia/Kolkata", "US/Pacific"]


def job(function):
    JOBS[function.__name__] = function


def run(name):
    return json.dumps(JOBS[name](), default=str)


@job
def babel():
    from babel import dates, numbers

    day = dates.format_date(date(2024, 3, 1), "full", locale="ja_JP")
    return [day, numbers.parse_decimal("1.099,98", locale="de"), numbers.format_currency(1234.5, "INR", locale="hi_IN")]


@job
def beautifulsoup():
    from bs4 import BeautifulSoup

    page = BeautifulSoup("<ul><li class=a>caf&eacute;<li>2 &lt; 3</ul>", "html.parser")
    return [page.get_text("|"), [item.name for item in page.select("ul > li.a")]]


@job
def chardet():
    import chardet

    return chardet.detect("Съешь же ещё этих мягких французских булок, да выпей чаю".encode("cp1251"))["encoding"]


@job
def dateutil():
    from dateutil import parser, relativedelta, tz

    parsed = [parser.parse(text) for text in ("3rd of May 2024 5pm +02:00", "01/02/24")]
    local = [moment.astimezone(tz.gettz(zone)) for moment in MOMENTS for zone in ZONES]
    return [parsed, local, date(2024, 1, 31) + relativedelta.relativedelta(months=1)]


@job
def email_validator():
    from email_validator import validate_email

    address = validate_email("Info@Bücher.EXAMPLE.org", check_deliverability=False)
    return [address.normalized, address.ascii_email]


@job
def emoji():
    import emoji

    return [emoji.demojize("ok 👍🏽"), emoji.demojize("👍", language="de")]


@job
def ftfy():
    import ftfy

    return [ftfy.fix_text(text) for text in ("âœ” No problems", "Ã©tÃ© &amp; ﬁn")]


@job
def jinja2():
    import jinja2

    return jinja2.Template("{{ a | title }} {{ b }}", autoescape=True).render(a="grüße", b="<b>")


@job
def openpyxl():
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Grüße", 1.5, datetime(2024, 2, 29, 6)])
    book.save(file)
    return list(openpyxl.load_workbook(file).active.values)


@job
def phonenumbers():
    import phonenumbers
    from phonenumbers import timezone

    numbers = [phonenumbers.parse(*pair) for pair in [("020 7946 0000", "GB"), ("(202) 555-0143", "US")]]
    return [(phonenumbers.format_number(each, 0), timezone.time_zones_for_number(each)) for each in numbers]


@job
def pycountry():
    import pycountry

    return [pycountry.countries.search_fuzzy("Cote")[0].alpha_3, pycountry.currencies.get(alpha_3="CHF").name]


@job
def pytz():
    import pytz

    return [moment.astimezone(pytz.timezone(zone)) for moment in MOMENTS for zone in ZONES]


@job
def slugify():
    from slugify import slugify

    return slugify("Grüße aus Москва & 北京!")


@job
def stdnum():
    from stdnum import iban, isbn

    return [
        iban.format("de89370400440532013000"),
        iban.is_valid("DE89370400440532013001"),
        isbn.format("9780471117094"),
    ]


@job
def unidecode():
    from unidecode import unidecode

    return unidecode("Grüße Москва 北京")


@job
def validators():
    import validators

    return [bool(validators.url(text)) for text in ("https://example.org/a?b=1", "example org")]


@job
def xmltodict():
    import xmltodict

    return xmltodict.parse('<a b="1"><c>é</c><c/></a>')


@job
def yaml():
    import yaml

    return yaml.safe_dump(yaml.safe_load("a: &x [1, 2024-01-15, é]\nb: *x"))


@job
def zoneinfo():
    from zoneinfo import ZoneInfo

    return [moment.astimezone(ZoneInfo(zone)) for moment in MOMENTS for zone in ZONES]


@job
def codecs():
    samples = {
        "cp037": "Aé",
        "koi8_r": "Я",
        "shift_jis": "日本",
        "gb18030": "北京",
        "euc_kr": "한",
        "idna": "bücher.example",
    }
    return {name: text.encode(name).hex() for name, text in samples.items()}


@job
def standard_library():
    import difflib
    import email
    import fractions
    import gzip
    import hashlib
    import ipaddress
    import sqlite3
    import statistics
    import tomllib
    import uuid

    return [
        difflib.get_close_matches("appel", ["apple", "peach"]),
        email.message_from_string("Subject: a\n\nb")["subject"],
        fractions.Fraction("0.75"),
        gzip.decompress(gzip.compress(b"a", mtime=0)),
        hashlib.sha3_256(b"a").hexdigest(),
        ipaddress.ip_address("2001:db8:0::1"),
        sqlite3.connect(":memory:").execute("select 7 / 2").fetchall(),
        statistics.median([1, 5, 2]),
        tomllib.loads("a = 1"),
        uuid.uuid5(uuid.NAMESPACE_DNS, "example.org"),
    ]
