package proxy

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
)

var (
	sampleRequests = encode(slices.Concat(query("SELECT 1"), parse("", "SELECT $1"), bind("p", "", "7"),
		script{&pgproto3.Describe{ObjectType: 'P', Name: "p"}}, execute("p", 0), call("", "8"), syncUp)...)
	sampleColumns = &pgproto3.RowDescription{Fields: []pgproto3.FieldDescription{{Name: []byte("n"), TableOID: 9, DataTypeOID: 23}}}
	sampleRow     = &pgproto3.DataRow{Values: [][]byte{[]byte("7")}}
	sampleReplies = encode(replies{sampleColumns, sampleRow, complete("SELECT", 1), readyIdle,
		&pgproto3.ParseComplete{}, &pgproto3.BindComplete{}, sampleColumns, sampleRow, sampleRow, complete("SELECT", 2),
		&pgproto3.BindComplete{}, sampleRow, complete("SELECT", 1), readyIdle}...)
)

// FuzzFramer compares the framer, fed in pieces, with a plain reading of the whole.
func FuzzFramer(f *testing.F) {
	f.Add(sampleReplies, uint8(3), uint8(4))
	f.Add([]byte("Q\x7f\xff\xff\xffabc"), uint8(0), uint8(200))
	f.Add([]byte("S\x00\x00\x00\x04Q\x00\x00\x00\x03"), uint8(9), uint8(0))
	f.Fuzz(func(t *testing.T, stream []byte, step, limit uint8) {
		var want, got []string
		rest := stream
		for len(rest) >= 5 {
			length := int(binary.BigEndian.Uint32(rest[1:]))
			if length < 4 || length >= len(rest) {
				break
			}
			body := rest[5 : 1+length]
			want = append(want, fmt.Sprintf("%c %x %t", rest[0], body[:min(len(body), int(limit))], len(body) > int(limit)))
			rest = rest[1+length:]
		}
		fr := framer{limit: func(byte) int { return int(limit) }}
		for piece := range slices.Chunk(stream, 1+int(step)) {
			for len(piece) > 0 {
				m, after, ok := fr.next(piece)
				if piece = after; ok {
					got = append(got, fmt.Sprintf("%c %x %t", m.kind, m.body, m.cut))
				}
			}
		}
		if !slices.Equal(got, want) || fr.between() != (len(rest) == 0) || cap(fr.body) > 256 {
			t.Fatalf("got %q, want %q; framer %+v", got, want, fr)
		}
	})
}

// FuzzConversation lets both peers say anything at all.
func FuzzConversation(f *testing.F) {
	f.Add(sampleRequests, sampleReplies, uint8(7))
	f.Add(encode(slices.Concat(extended(copyIn), syncUp, copyDone, syncUp, query("PREPARE a"))...),
		encode(replies{&pgproto3.ParseComplete{}, &pgproto3.BindComplete{}, &pgproto3.CopyInResponse{}, anError, readyIdle,
			&pgproto3.CommandComplete{CommandTag: []byte("PREPARE")}, readyIdle}...), uint8(200))
	f.Fuzz(func(t *testing.T, requests, answers []byte, step uint8) {
		tap := new(recorder)
		c, owner := newConversation(tap, 16)
		c.fromClient(requests)
		for piece := range slices.Chunk(answers, 1+int(step)) {
			c.fromServer(piece)
		}
		c.close()
		if strings.HasPrefix(owner.reason, "internal") || tap.closed != 1 {
			t.Fatalf("closed %d times; %s", tap.closed, owner.reason)
		}
		parseStartup(startupPacket(0, requests))
	})
}
