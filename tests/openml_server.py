"""A stand-in for OpenML on loopback, with replies in the forms that the openml package reads."""

import gzip
import hashlib
import time
from functools import partial
from http.server import BaseHTTPRequestHandler
from pathlib import Path

from bir_bench.cache import Cache
from bir_bench.data.fetch import Fetcher
from bir_bench.data.sources import Sources
from bir_bench.data.table_options import TableOptions

ROWS = "\n".join(f"{i},{i % 2 + i / 100},{'ab'[i % 2]},{'uv'[i % 3 == 0]}" for i in range(40))
HEAD = "@relation r\n@attribute id numeric\n@attribute x numeric\n@attribute y {a,b}\n@attribute z {u,v}"
ARFF = f"{HEAD}\n@data\n{ROWS}\n"
DESCRIPTION = """<oml:data_set_description xmlns:oml="http://openml.org/openml">
<oml:id>{id}</oml:id><oml:version>1</oml:version><oml:format>ARFF</oml:format>
<oml:name>toy</oml:name><oml:status>{status}</oml:status><oml:url>{address}/file/{id}</oml:url>
<oml:md5_checksum>{md5}</oml:md5_checksum><oml:row_id_attribute>id</oml:row_id_attribute>
<oml:ignore_attribute>{ignore}</oml:ignore_attribute>
<oml:default_target_attribute>{target}</oml:default_target_attribute></oml:data_set_description>"""
ERROR = """<oml:error xmlns:oml="http://openml.org/openml">
<oml:code>{}</oml:code><oml:message>Some words</oml:message></oml:error>"""
LIST = '<oml:data xmlns:oml="http://openml.org/openml">{}</oml:data>'
LISTED = """<oml:dataset><oml:did>{}</oml:did><oml:name>credit-g</oml:name><oml:version>{}</oml:version>
<oml:status>active</oml:status><oml:format>ARFF</oml:format></oml:dataset>"""
SUITE = """<oml:study xmlns:oml="http://openml.org/openml"><oml:id>99</oml:id>
<oml:alias>OpenML-CC18</oml:alias>
<oml:main_entity_type>{kind}</oml:main_entity_type><oml:name>A suite</oml:name>
<oml:description>…</oml:description><oml:status>active</oml:status>
<oml:creation_date>2019-02-21T18:47:13</oml:creation_date><oml:creator>1</oml:creator>
<oml:data><oml:data_id>31</oml:data_id><oml:data_id>32</oml:data_id><oml:data_id>33</oml:data_id></oml:data>
<oml:tasks><oml:task_id>1</oml:task_id></oml:tasks></oml:study>"""
CATALOGUE = {
    "/data/list/data_name/credit-g/": (200, LIST.format(LISTED.format(44096, 2) + LISTED.format(31, 1))),
    "/data/list/": (412, ERROR.format(372)),
    "/study/OpenML-CC18": (200, SUITE.format(kind="task")),
    "/study/99": (200, SUITE.format(kind="task")),
    "/study/14": (200, SUITE.format(kind="run")),
    "/study/": (412, ERROR.format(601)),
}
GLASS, GLASS_FILE = "/api/v1/xml/data/41", "/file/41"
ALWAYS = 1000
BOTH = "sim --dataset glass --dataset cleveland --method log --trials 1"
Quick = partial(Fetcher, first_pause=0.01)


class OpenML(BaseHTTPRequestHandler):
    """Serves `server.files` by id, or else `server.content`, after the path's `server.faults`."""

    def do_GET(self):
        server = self.server
        server.requests.append(self.path)
        fault = server.faults[self.path].pop(0) if server.faults.get(self.path) else None
        status = fault if isinstance(fault, int) else 200
        body = server.files.get(self.path.split("/")[-1], server.content)
        path = self.path.replace("/status/active", "")
        if listed := [reply for part, reply in CATALOGUE.items() if part in path]:
            status, body = fault or listed[0][0], listed[0][1].encode()
        elif not self.path.startswith("/file"):
            known = {"id": self.path.split("/")[-1], "md5": hashlib.md5(body).hexdigest()}
            body = DESCRIPTION.format(address=server.address, **known, **server.fields).encode()
        headers = {"Retry-After": "7"} if fault == 429 else {}
        match fault:
            case "slow":
                time.sleep(0.5)
            case "hang":
                server.released.wait(60)
                return
            case "hang up":
                return
            case "error 107" | "error 111":
                status, body = 412, ERROR.format(fault[-3:]).encode()
            case "no database":
                body = b"Database connection error. Usually due to high server load. Please wait N seconds."
            case "no database, for a while":
                status, headers, body = 503, {"Retry-After": "7"}, b"Database connection error."
            case "other content":
                body = b"<html>Please log in</html>"
            case "moved":
                status, headers = 302, {"Location": self.path}
            case "packed":
                body, headers = gzip.compress(body), {"Content-Encoding": "gzip"}
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[:100] if fault == "cut off" else body)

    def log_message(self, *_):
        pass


def load(name, source="auto", target=None, **waits):
    return Sources(Cache(Path("cache")), source=source, fetcher=Quick(**waits)).load(
        name, TableOptions(target)
    )
