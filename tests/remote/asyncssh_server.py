"""asyncssh's SFTP server as an SFTP command: asyncssh_server.py [MARKER]

A client and a server meet on loopback, and the client relays standard input and output.
If the file MARKER exists, the next listing of a `snapshots` folder removes it, and then fails as
asyncssh does when a file vanishes while it reads a folder.
"""
import asyncio
import os
import socket
import sys

import asyncssh


class NoLogin(asyncssh.SSHServer):
    def begin_auth(self, username):
        return False


class Files(asyncssh.SFTPServer):
    def scandir(self, path):
        if path.endswith(b"/snapshots") and len(sys.argv) > 1 and os.path.exists(sys.argv[1]):
            os.remove(sys.argv[1])
            path += b"/vanished"
        return super().scandir(path)


async def main():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        near = socket.create_connection(listener.getsockname())
        far, peer = listener.accept()
    assert peer == near.getsockname()
    for end in (near, far):
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    key = asyncssh.generate_private_key("ssh-ed25519")
    _server, client = await asyncio.gather(
        asyncssh.run_server(far, config=None, server_host_keys=[key], server_factory=NoLogin, sftp_factory=Files),
        asyncssh.run_client(near, config=None, known_hosts=None, client_keys=None, username="test"),
    )
    await client.run(subsystem="sftp", encoding=None, stdin=sys.stdin.buffer, stdout=sys.stdout.buffer)


asyncio.run(main())
