"""moto's S3 server on loopback."""

import threading
import time
from pathlib import Path

KEY, SECRET = "DUMMYKEYID", "dummy/s3cret"


class Bucket:
    """A gate before the server logs requests, and can delay or refuse them."""

    def __init__(self):
        import boto3
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        self.requests, self.refuses = [], lambda method, path, query: False
        self.delay, self.most_at_once, self._waiting = 0, 0, set()
        self._moto = DomainDispatcherApplication(create_backend_app)
        self.server = make_server("127.0.0.1", 0, self._gate, threaded=True)
        threading.Thread(target=self.server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{self.server.port}"
        self.options = {"endpoint_url": url, "key": KEY, "secret": SECRET}
        self.client = boto3.client(
            "s3", "us-east-1", endpoint_url=url, aws_access_key_id=KEY, aws_secret_access_key=SECRET
        )
        self.client.create_bucket(Bucket="cohort")

    def upload(self, path, name):
        for file in [Path(path), *Path(path).rglob("*")]:
            if file.is_file():
                key = (name / file.relative_to(path)).as_posix()
                self.client.put_object(Bucket="cohort", Key=key, Body=file.read_bytes())
        self.requests.clear()
        return f"s3://cohort/{name}"

    def _gate(self, request, respond):
        asked = request["REQUEST_METHOD"], request["PATH_INFO"], request["QUERY_STRING"]
        self.requests.append(asked)
        self._waiting.add(id(request))
        self.most_at_once = max(self.most_at_once, len(self._waiting))
        time.sleep(self.delay)
        self._waiting.remove(id(request))
        if not self.refuses(*asked):
            return self._moto(request, respond)
        body = f"<Error><Code>AccessDenied</Code><Message>Not {KEY}</Message></Error>".encode()
        respond("403 Forbidden", [("Content-Length", str(len(body)))])
        return [] if asked[0] == "HEAD" else [body]  # a stray body would upset the client
