// Command upstream answers like OpenAI's chat completions endpoint.
//
// It shares a core with the load generator, so it parses no JSON and builds every answer once, at start.
package main

import (
	"bytes"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
)

var bodies = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// What it has answered, to hold a proxy's records against.
var requests, outputTokens atomic.Int64

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "address to serve on")
	listenTLS := flag.String("listen-tls", "", "address to serve on with TLS too")
	authority := flag.String("authority", "", "file to write the certificate of its authority to")
	flag.Parse()

	http.HandleFunc("GET /readyz", func(http.ResponseWriter, *http.Request) {})
	http.HandleFunc("GET /health", func(http.ResponseWriter, *http.Request) {})
	http.HandleFunc("POST /v1/chat/completions", chat)
	http.HandleFunc("GET /v1/models", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"object":"list","data":[{"id":"gpt-4o","object":"model"}]}`)
	})
	http.HandleFunc("GET /served", func(w http.ResponseWriter, _ *http.Request) {
		count := requests.Load()
		fmt.Fprintf(w, `{"requests":%d,"input":%d,"output":%d}`, count, count*promptTokens, outputTokens.Load())
	})
	if *listenTLS != "" {
		secure, err := net.Listen("tcp", *listenTLS)
		if err == nil {
			secure, err = withTLS(secure, *authority)
		}
		if err != nil {
			log.Fatal(err)
		}
		go func() { log.Fatal(http.Serve(secure, nil)) }()
	}
	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		log.Fatal(err)
	}
	log.Print("listening")
	log.Fatal(http.Serve(listener, nil))
}

func chat(w http.ResponseWriter, r *http.Request) {
	body := bodies.Get().(*bytes.Buffer)
	defer bodies.Put(body)
	body.Reset()
	if _, err := body.ReadFrom(r.Body); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}

	requests.Add(1)
	if asksForStream(body.Bytes()) {
		outputTokens.Add(chunkCount)
		stream(w, r)
		return
	}
	outputTokens.Add(replyTokens)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(completion)))
	w.Write(completion)
}

// A search is enough: quotes inside a JSON string are escaped, so message text cannot match.
func asksForStream(body []byte) bool {
	_, rest, found := bytes.Cut(body, []byte(`"stream":`))
	return found && bytes.HasPrefix(bytes.TrimLeft(rest, " "), []byte("true"))
}

// A caller with the User-Agent "hold" gets ten events, and then nothing until it leaves.
func stream(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
	controller := http.NewResponseController(w)
	for at, event := range events {
		if at == 10 && r.UserAgent() == "hold" {
			<-r.Context().Done()
		}
		if _, err := w.Write(event); err != nil || controller.Flush() != nil {
			return
		}
	}
}
