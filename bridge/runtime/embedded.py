"""The worker's program, and the only file that imports rpy2.

It is run by path and imports nothing of ours, so that it starts without pandas. Requests and replies are
pickled plain values: a dict is an R list with names, a tuple one without, a list a character vector and an
array a double vector.
"""

import os
import pickle
import queue
import shutil
import sys
import threading
from array import array
from pathlib import Path
from typing import Any, BinaryIO


class EmbeddedR:
    def __init__(self, sources: list[str]) -> None:
        from rpy2 import rinterface
        from rpy2.rinterface_lib import embedded

        options: Any = ("rpy2", "--quiet", "--vanilla")
        embedded.set_initoptions(options)
        # rpy2 3.5 asks R for its environment as it starts, and splits the answer at os.linesep although Python has
        # already turned each line end into a newline. On Windows it then finds no lines, and fails.
        os.linesep = "\n"
        # Zero leaves R's own stack check on. Without it, a very long formula is a crash and not an error.
        # On Windows rpy2 would take the zero literally.
        rinterface.initr(_c_stack_limit=0 if os.name == "posix" else None)
        self.r = rinterface
        self.base = rinterface.baseenv
        self.engine = self.base["new.env"](parent=rinterface.globalenv)
        for source in sources:
            # Python reads it, because R cannot open a path that its locale has no letters for.
            code = Path(source).read_text(encoding="utf-8")
            self.base["eval"](self.base["parse"](text=code, **{"keep.source": False}), envir=self.engine)
        self.models: dict[str, Any] = {}

    def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        """Returns the reply to one request: R's value or error, its notes, and the number of models held."""
        for key in request["release"]:
            self.models.pop(key, None)
        values = [self.to_r(value) for value in request["values"]]
        models = [self.models[key] for key in request["models"]]
        function = self.base["get"](request["function"], envir=self.engine)
        outcome = self.entries(function(*values, *models))
        model = outcome.pop("model", None)
        if model is not None and "error" not in outcome:
            self.models[request["keep"]] = model
        return {name: self.to_python(value) for name, value in outcome.items()} | {"held": len(self.models)}

    def entries(self, named: Any) -> dict[str, Any]:
        """Returns the items of an R list by name."""
        return dict(zip(self.base["names"](named), named, strict=True))

    def to_r(self, value: Any) -> Any:
        """Returns the R object for a plain value."""
        if isinstance(value, dict):
            return self.base["list"](**{name: self.to_r(item) for name, item in value.items()})
        if isinstance(value, tuple):
            return self.base["list"](*map(self.to_r, value))
        if isinstance(value, bool):
            return self.r.BoolSexpVector([value])
        if isinstance(value, int | float):
            return self.r.FloatSexpVector([float(value)])
        if isinstance(value, array):
            return self.r.FloatSexpVector(value or [])
        return self.r.StrSexpVector([value] if isinstance(value, str) else value)

    def to_python(self, value: Any) -> Any:
        """Returns the plain value for an R object."""
        kind = self.base["typeof"](value)[0]
        if kind == "NULL":
            return None
        if kind == "list":
            if self.base["is.null"](self.base["names"](value))[0]:
                return tuple(map(self.to_python, value))
            return {name: self.to_python(item) for name, item in self.entries(value).items()}
        if kind == "character":
            missing = self.base["is.na"](value)
            texts = self.base["enc2utf8"](value)
            return [None if absent else text for text, absent in zip(texts, missing, strict=True)]
        if kind == "logical" and not self.base["anyNA"](value)[0]:
            return [bool(item) for item in value]
        # rpy2's memoryview() would be quicker, but each call drops a reference to None, and Python 3.11 aborts
        # when the last one goes.
        return array("d", self.base["as.double"](value))


def listen(channel: BinaryIO, requests: queue.SimpleQueue, folder: str) -> None:
    """Pass requests on, and end the process when the parent goes, however busy R is. Never returns."""
    try:
        while True:
            requests.put(pickle.load(channel))
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)


def serve(folder: str, sources: list[str]) -> None:
    """Answer each request in turn. Never returns: `listen` ends the process."""
    # R and its packages may read and write the standard streams, so the messages move off them.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: queue.SimpleQueue = queue.SimpleQueue()
    listener = threading.Thread(target=listen, args=(incoming, requests, folder), daemon=True)
    listener.start()

    r = None
    while True:
        request = requests.get()
        try:
            r = r or EmbeddedR(sources)
            reply = r.answer(request)
        except Exception as error:
            reply = {"failure": f"{type(error).__name__}: {error}".strip()}
        try:
            pickle.dump(reply, outgoing)
            outgoing.flush()
        except BrokenPipeError:
            listener.join()


if __name__ == "__main__":
    serve(sys.argv[1], sys.argv[2:])
