// Command tlogcheck checks a Keytrail export and its proofs with Go's
// transparency-log packages, which share no code with Keytrail.
//
//	tlogcheck VKEY EXPORT [PROOF...]
//
// The export holds one log, from event 0.
package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) < 3 {
		log.Fatal("usage: tlogcheck VKEY EXPORT [PROOF...]")
	}
	keys := note.VerifierList(must(note.NewVerifier(os.Args[1])))
	events, checkpoints := checkExport(must(os.ReadFile(os.Args[2])), keys)
	for _, path := range os.Args[3:] {
		checkProof(string(must(os.ReadFile(path))), keys)
	}
	fmt.Printf("%d events, %d checkpoints, %d proofs\n", events, checkpoints, len(os.Args[3:]))
}

// hashes is a tree in the order in which tlog stores one.
type hashes []tlog.Hash

func (stored hashes) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	found := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		found[i] = stored[index]
	}
	return found, nil
}

// checkExport rebuilds the tree and holds every checkpoint to it.
func checkExport(export []byte, keys note.Verifiers) (events int64, checkpoints int) {
	var stored hashes
	for _, line := range bytes.Split(bytes.TrimSuffix(export, []byte("\n")), []byte("\n")) {
		var event struct{ Log, Type, Note string }
		check(json.Unmarshal(line, &event))
		if event.Type == "log.checkpoint" {
			origin, signed := openCheckpoint(event.Note, keys)
			rebuilt := tlog.Tree{N: events, Hash: must(tlog.TreeHash(events, stored))}
			if origin != event.Log || signed != rebuilt {
				log.Fatalf("checkpoint %d does not match the events before it", events)
			}
			checkpoints++
		}
		stored = append(stored, must(tlog.StoredHashes(events, line, stored))...)
		events++
	}
	return events, checkpoints
}

// checkProof checks a C2SP tlog-proof file whose extra line is the event.
func checkProof(text string, keys note.Verifiers) {
	head, signedNote, _ := strings.Cut(text, "\n\n")
	lines := strings.Split(head, "\n")
	if len(lines) < 3 || lines[0] != "c2sp.org/tlog-proof@v1" {
		log.Fatal("not a proof file")
	}
	event := must(base64.StdEncoding.DecodeString(strings.TrimPrefix(lines[1], "extra ")))
	index := must(strconv.ParseInt(strings.TrimPrefix(lines[2], "index "), 10, 64))
	var path tlog.RecordProof
	for _, line := range lines[3:] {
		path = append(path, must(tlog.ParseHash(line)))
	}
	_, tree := openCheckpoint(signedNote, keys)
	check(tlog.CheckRecord(path, tree.N, tree.Hash, index, tlog.RecordHash(event)))
}

// openCheckpoint stands in for tlog.ParseTree, which takes only Go's own origin line.
func openCheckpoint(signedNote string, keys note.Verifiers) (origin string, tree tlog.Tree) {
	lines := strings.Split(must(note.Open([]byte(signedNote), keys)).Text, "\n")
	if len(lines) < 4 {
		log.Fatal("not a checkpoint")
	}
	return lines[0], tlog.Tree{N: must(strconv.ParseInt(lines[1], 10, 64)), Hash: must(tlog.ParseHash(lines[2]))}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
