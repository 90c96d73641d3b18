openapi: 3.0.3
info:
  title: trimplus admin API
  version: "1"
  description: >
    One node's calls and translators. Pairs list the caller first, and count the packets bound for that party.
    Later releases may add fields. An unknown query parameter is refused.
  license: {name: MIT}
security: [{}, {token: []}]

paths:
  /healthz:
    get:
      operationId: health
      summary: Whether the process serves
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
  /readyz:
    get:
      operationId: ready
      summary: Whether new calls should come here, or else a line for each reason why not
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
        "503": {$ref: "#/components/responses/Text"}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics
      responses:
        "200": {$ref: "#/components/responses/Text"}
        4XX: {$ref: "#/components/responses/Refused"}
  /api/v1/openapi.yaml:
    get:
      operationId: describe
      summary: This description
      responses:
        "200":
          description: OpenAPI 3.0
          content: {application/yaml: {}}
        4XX: {$ref: "#/components/responses/Refused"}
  /api/v1/status:
    get:
      operationId: getStatus
      summary: The node as a whole
      responses:
        "200":
          description: Its state, and its counts since it started
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        4XX: {$ref: "#/components/responses/Refused"}
  /api/v1/translators:
    get:
      operationId: listTranslators
      summary: The translators, with their health and load
      responses:
        "200": {$ref: "#/components/responses/Translators"}
        4XX: {$ref: "#/components/responses/Refused"}
  /api/v1/translators/{name}/drain:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    put:
      operationId: drain
      summary: Give a translator no new calls, and move its calls to the others
      description: It answers at once. The translator is empty when its sessions are 0.
      responses:
        "200": {$ref: "#/components/responses/Translators"}
        4XX: {$ref: "#/components/responses/Refused"}
    delete:
      operationId: resume
      summary: Let a drained translator take calls again
      responses:
        "200": {$ref: "#/components/responses/Translators"}
        4XX: {$ref: "#/components/responses/Refused"}
  /api/v1/calls:
    get:
      operationId: listCalls
      summary: A page of the calls, oldest first
      parameters:
        - name: class
          in: query
          description: Only calls of this class. Without it, all live ones. Of ended calls the last 100 are kept.
          schema: {$ref: "#/components/schemas/Class"}
        - name: search
          in: query
          description: A part of a party's name or URI, in any case, or a whole id or Call-ID
          schema: {type: string}
        - {name: limit, in: query, schema: {type: integer, minimum: 0, maximum: 1000, default: 100}}
        - {name: offset, in: query, schema: {type: integer, minimum: 0, default: 0}}
        - name: after
          in: query
          description: From a Link. Unlike an offset, it skips no call when earlier ones end.
          schema: {type: integer, minimum: 0}
      responses:
        "200":
          description: The calls
          headers:
            X-Total-Count: {description: How many match on all pages, required: true, schema: {type: integer}}
            Link: {description: "The next page (RFC 8288), if there is one", schema: {type: string}}
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Call"}}}}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Busy"}
  /api/v1/calls/{id}:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: getCall
      summary: One call
      responses: &call
        "200": {$ref: "#/components/responses/Call"}
        4XX: {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Busy"}
    delete:
      operationId: hangUp
      summary: End a call
      responses: *call
  /api/v1/calls/{id}/optimize:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: optimize
      summary: Take the translator out of the path, and answer once it is out
      responses: *call
  /api/v1/calls/{id}/anchor:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: anchor
      summary: Bring the translator back, and answer once it is back
      responses: *call
  /api/v1/calls/{id}/ladder:
    parameters: [{$ref: "#/components/parameters/id"}]
    get:
      operationId: getLadder
      summary: The outline of a call's first 12 and latest 36 messages
      responses:
        "200":
          description: The messages, in order
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Message"}}}}
        4XX: {$ref: "#/components/responses/Refused"}
  /api/v1/calls/{id}/capture:
    parameters: [{$ref: "#/components/parameters/id"}]
    post:
      operationId: capture
      summary: Stream a call's signalling and media, from the response's header until a limit or the call's end
      parameters:
        - {name: seconds, in: query, schema: {type: integer, minimum: 1, maximum: 600, default: 30}}
        - {name: bytes, in: query, schema: {type: integer, minimum: 4096, maximum: 1073741824, default: 16777216}}
        - name: snap
          in: query
          description: How many bytes to keep of each media packet
          schema: {type: integer, minimum: 60, maximum: 262144, default: 262144}
      responses:
        "200":
          description: pcapng
          content: {application/x-pcapng: {}}
        4XX: {$ref: "#/components/responses/Refused"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "admin.token, if it is set"}
  parameters:
    id: {name: id, in: path, required: true, schema: {type: string}}
  responses:
    Text:
      description: Lines of text
      content: {text/plain: {schema: {type: string}}}
    Call:
      description: The call as it is now
      content: {application/json: {schema: {$ref: "#/components/schemas/Call"}}}
    Translators:
      description: All translators
      content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Translator"}}}}
    Refused:
      description: >
        400 a bad parameter, 401 no token or a wrong one, 403 another site's page, 404 no such call or translator,
        409 it cannot be done, 429 too many wrong tokens or captures
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
    Busy:
      description: A call did not answer within 5 s
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Error:
      type: object
      required: [error]
      properties: {error: {type: string}}
    Count: {type: integer, format: int64, minimum: 0}
    Counts: {type: object, nullable: true, additionalProperties: &count {$ref: "#/components/schemas/Count"}}
    CountPair: {type: array, minItems: 2, maxItems: 2, items: *count}
    TextPair: {type: array, minItems: 2, maxItems: 2, items: {type: string}}
    Time: {type: string, format: date-time}
    Party: {type: string, enum: [caller, callee]}
    Class:
      type: string
      description: What the media does. A call that no translator serves is direct.
      enum: [ringing, anchored, buffering, direct, ended]
    Call:
      type: object
      required: [id, call_id, call_ids, caller, callee, state, class, started, hosts, mobile, anchored, route, placement,
                 held, away, handovers, recent_handovers, streams]
      properties:
        id: {type: string}
        call_id: {type: string, description: "That of the first INVITE, as in the log"}
        call_ids: {type: array, items: {type: string}, description: Those of the dialogs in use}
        caller: {type: string}
        callee: {type: string}
        caller_name: {type: string}
        callee_name: {type: string}
        state: {type: string, enum: [ringing, established, ended]}
        class: {$ref: "#/components/schemas/Class"}
        started: &time {$ref: "#/components/schemas/Time"}
        answered: *time
        ended: *time
        ended_by: {$ref: "#/components/schemas/Party"}
        cause: {type: integer, description: "The SIP status that ended it, unless a party hung up"}
        reason: {type: string}
        hosts: &texts {$ref: "#/components/schemas/TextPair"}
        mobile: {type: array, minItems: 2, maxItems: 2, items: {type: boolean}}
        anchored: {type: boolean, description: It has a place on a translator}
        translator: {type: string, description: The name of that translator}
        route: {type: string, enum: [anchored, leaving, direct, returning]}
        placement:
          type: object
          required: [rule, translator, realms]
          properties:
            rule: {type: string}
            translator: {type: string, enum: [none, napt, napt-pt]}
            realms: *texts
        held: {type: boolean, description: The translator is buffering}
        away:
          type: array
          description: The parties who have given notice and not come back yet
          items:
            type: object
            required: [party, notice]
            properties: {party: {$ref: "#/components/schemas/Party"}, notice: *time}
        offline:
          type: array
          description: The parties of a data call whose agents do not answer. The call ends at `until`, unless she is back
          items:
            type: object
            required: [party, since, until]
            properties: {party: {$ref: "#/components/schemas/Party"}, since: *time, until: *time}
        handovers: *count
        recent_handovers: {type: array, maxItems: 16, items: {$ref: "#/components/schemas/Handover"}}
        streams:
          type: array
          description: An ended call has them only if records are written
          items: {$ref: "#/components/schemas/Stream"}
    Handover:
      type: object
      required: [subscriber, from, to, transfer, buffered, dropped]
      properties:
        subscriber: {type: string}
        from: {type: string}
        to: {type: string}
        notice: *time
        transfer: *time
        ack_ms: {type: number, description: From the transfer to its ACK}
        flush_ms: {type: number, description: From the transfer until the buffer was empty}
        buffered: {type: integer, description: The party's packets that went through the buffer}
        dropped: {type: integer, description: "Those that the translator dropped from the notice, or else her last flush, to the end of this one"}
    Stream:
      type: object
      required: [index, kind, local, remote, packets, bytes, queued, buffered, dropped]
      properties:
        index: {type: integer, description: Of its m= line}
        kind: {type: string, enum: [datagram, rtp, tcp, udp]}
        local: *texts
        remote: *texts
        packets: &pair {$ref: "#/components/schemas/CountPair"}
        bytes: *pair
        queued: *pair
        buffered: *pair
        dropped: *pair
    Message:
      type: object
      required: [time, party, address, sent, method, cseq, body]
      properties:
        time: *time
        party: {$ref: "#/components/schemas/Party"}
        address: {type: string}
        sent: {type: boolean, description: By the server}
        method: {type: string, description: That of CSeq}
        cseq: {type: integer, format: int64}
        status: {type: integer, description: Only in a response}
        phrase: {type: string, description: "The usual one for the status, whatever was sent"}
        body: {type: boolean}
        repeats: {type: integer, description: Its retransmissions}
        omitted: {type: integer, description: How many messages before it were not kept}
    Translator:
      type: object
      required: [name, pool, up, draining, sessions, ports, capacity, queued_bytes]
      properties:
        name: {type: string}
        address: {type: string}
        pool: {type: array, items: {type: string}}
        up: {type: boolean}
        reason: {type: string, description: Why it is not up}
        draining: {type: boolean}
        datapath: {type: string}
        sessions: *count
        ports: *count
        capacity: {type: integer, description: The ports in its pool}
        queued_bytes: *count
    Status:
      type: object
      required: [domain, now, started, ready, problems, node, calls, calls_by_class, registrations, handovers, translator]
      properties:
        domain: {type: string}
        now: *time
        started: *time
        ready: {type: boolean}
        problems: {type: array, items: {type: string}, description: "What needs an operator, in words"}
        node:
          type: object
          required: [name, nodes, store, draining]
          properties:
            name: {type: string}
            nodes: {type: integer, description: "Live nodes, this one included"}
            store: {type: string, enum: [folder, redis]}
            problem: {type: string, description: Why calls cannot be stored}
            draining: {type: boolean}
            calls_resumed: *count
            calls_yielded: *count
            requests_forwarded: *count
            store_failures: *count
        calls: {type: integer, description: "With subscriptions and other exchanges, which calls_by_class leaves out"}
        calls_offline: {type: integer, description: Data calls that wait for a subscriber who is offline}
        calls_by_class: &counts {$ref: "#/components/schemas/Counts"}
        dialogs: *count
        calls_started: *count
        calls_answered: *count
        calls_over_limit: *count
        calls_aborted: *count
        calls_relocated: *count
        notices: *count
        holds_expired: *count
        handovers: *count
        transfers_failed: *count
        routes_optimized: *count
        registrations: *count
        requests_throttled: *count
        credentials_refused: *count
        carriers:
          type: object
          description: Connections that take tunnels in place of UDP, and the datagrams that their relay has dropped
          properties: {connections: *count, refused: *count, overflow: *count}
        sip_transactions: *count
        sip_connections: *count
        sip_malformed: *count
        goroutines: *count
        translator:
          type: object
          description: The sum of all translators
          required: [datapath, packets, bytes, drops]
          properties:
            datapath: {type: string}
            fallback: {type: string, description: Why eBPF is not used}
            sessions: *count
            unclaimed: *count
            bindings: *count
            ports: *count
            capacity: *count
            connections: *count
            queued_bytes: *count
            packets: *count
            bytes: *count
            drops: *counts
            events: *counts
        records:
          type: object
          required: [written, lost]
          properties: {written: *count, lost: *count, error: {type: string}}
        mgcp:
          type: object
          properties: {endpoints: *count, commands: *count, unlisted: *count, unreadable: *count}
