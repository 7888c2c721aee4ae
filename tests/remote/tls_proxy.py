"""Offers a plain server over TLS: tls_proxy.py CERTIFICATE KEY PORT SERVER_PORT"""

import asyncio
import ssl
import sys

certificate, key, port, server_port = sys.argv[1:]


async def forward(reader, writer):
    while data := await reader.read(1 << 16):
        writer.write(data)
        await writer.drain()
    writer.close()


async def serve(from_client, to_client):
    from_server, to_server = await asyncio.open_connection("127.0.0.1", int(server_port))
    await asyncio.gather(forward(from_client, to_server), forward(from_server, to_client))


async def main():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    server = await asyncio.start_server(serve, "127.0.0.1", int(port), ssl=context)
    await server.serve_forever()


asyncio.run(main())
