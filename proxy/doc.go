// Package proxy relays PostgreSQL's wire protocol (3.x) between clients and a
// server, one server connection for each client, and tells an [Observer] how
// every statement ended. It knows the wire and no SQL.
//
// # Bytes
//
// Clients authenticate with the server itself. After the startup, bytes pass
// unchanged and as they arrive; following them is a side effect that can fail
// without harm to the session. The proxy adds only fatal errors of its own, and
// removes only the offer of channel binding to a client without TLS. Only
// a Tap that is an [Editor] can change more.
//
// # Concurrency
//
// A goroutine takes each connection through TLS and the startup packet. On
// Linux it then hands both sockets to one of a few epoll loops and ends;
// elsewhere two goroutines relay the session. Either way a direction stops
// reading while its destination is full, and never holds up the other. A [Tap]
// hears of a reply before the client does. One that waits stalls every session
// of its loop. All methods of [Server] are safe for concurrent use.
package proxy
