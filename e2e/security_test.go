package e2e

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/spliced/spliced/internal/spec"
	"github.com/spliced/spliced/internal/testkit"
)

func TestWebPagesCannotDriveTheAPI(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	for _, origin := range []string{"https://evil.example", "null", "http://localhost:3000", d.URL + ".evil.example"} {
		d.call("POST", "/apps/a/routes", "", "Origin", origin).refused(403, "", "page")
	}
	for _, host := range []string{"evil.example", "localhost.evil.example:8001", "127.0.0.1.evil.example", "192.0.2.1"} {
		d.call("POST", "/apps/a/routes", "", "Host", host, "Origin", "http://"+host).refused(403, "", "loopback")
		d.call("GET", "/config", "", "Host", host).refused(403, "", "loopback")
	}
	if apps := fetch[[]string](d, "/apps"); len(apps) != 0 {
		t.Errorf("a refused call made %q", apps)
	}
	d.waitLog("turned an API caller away", "evil.example")
	for _, host := range []string{d.Admin, "LOCALHOST:9", "[::1]:8001"} {
		d.call("POST", "/apps/a/routes", "", "Host", host, "Origin", "http://"+host).want(200)
	}
}

func TestTheTokenGuardsAllButHealthAndTheDashboard(t *testing.T) {
	t.Parallel()
	file := tempFile(t, "token", "\ufeffs3cret\r\n")
	d := startDaemon(t, "--token-file", file, "--pprof", "--log-level", "debug")
	for _, path := range []string{"/healthz", "/readyz", "/"} {
		d.call("GET", path, "").want(200)
	}
	if policy := d.call("GET", "/", "").Header.Values("Content-Security-Policy"); len(policy) != 1 || !strings.Contains(policy[0], "script-src 'self'") {
		t.Errorf("the dashboard's policy is %q", policy)
	}
	for _, path := range []string{"/debug/pprof/heap", "/unknown", "/healthz/../status", "//status"} {
		d.call("GET", path, "").want(401)
	}
	for _, offered := range []string{"Bearer s3cre", "Bearer s3cret2", "Bearer", "s3cret", "Basic s3cret"} {
		if d.call("GET", "/status", "", "Authorization", offered).want(401).Header.Get("WWW-Authenticate") == "" {
			t.Error("a 401 names no scheme")
		}
	}

	// The refusal must reach a client that sends all of a large body before it reads.
	rawCall(t, d, "PUT /config HTTP/1.1\r\nHost: a\r\nContent-Length: 16000000\r\n\r\n"+strings.Repeat(" ", 16e6)).want(401)

	d.Token = "s3cret"
	doc := apiDocument(d)
	d.call("GET", "/debug/pprof/heap", "").want(200)
	d.call("GET", "/debug/pprof/", "").want(200)
	d.call("GET", "/status", "", "Host", "proxy.example").want(200)
	d.call("GET", "/status", "", "Origin", "https://evil.example").want(403)
	d.Token = ""
	fill := strings.NewReplacer("{app}", "a", "{route}", "1", "{backend}", "1", "{connection}", "1")
	for path, item := range doc.Paths.Map() {
		for method := range item.Operations() {
			if path != "/" && path != "/healthz" && path != "/readyz" {
				d.call(method, fill.Replace(path), "").refused(401, "", "token")
			}
		}
	}

	testkit.Must(t, os.WriteFile(file, nil, 0o600))
	d.signal(syscall.SIGHUP)
	d.waitLog("kept the old token", "empty")
	d.call("GET", "/status", "").want(401)
	testkit.Must(t, os.WriteFile(file, []byte("rotated"), 0o600))
	d.signal(syscall.SIGHUP)
	testkit.Eventually(t, "the new token works", func() bool { return d.call("GET", "/status", "", "Authorization", "bearer rotated").Status == 200 })
	d.call("GET", "/status", "", "Authorization", "Bearer s3cret").want(401)

	rawCall(t, d, "GET /status HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer rotated\r\nbroken\r\n\r\n").want(400)
	if log := d.log(); strings.Contains(log, "s3cret") || strings.Contains(log, "rotated") {
		t.Error("a token is in the log")
	}
}

func TestMalformedAdminFlagsAreWrongUsage(t *testing.T) {
	t.Parallel()
	for want, args := range map[string][]string{
		`write "host:port"`: {"--admin", "8001"},
		"invalid port":      {"--admin", "127.0.0.1:65536"},
		"--admin: ":         {"--admin", "unix:"},
		"asks for https":    {"--admin", "https://127.0.0.1:0"},
		"add --admin-cert":  {"--admin-key", "key.pem"},
	} {
		wantNoStart(t, 2, want, args)
	}
}

func wantNoStart(t *testing.T, status int, want string, args []string) {
	t.Helper()
	d := newDaemon(t, args...)
	d.launch()
	if exit := d.wait(); exit != status || !strings.Contains(d.log(), want) {
		t.Errorf("%q: exit %d, want %d and %q", args, exit, status, want)
	}
	if _, err := os.Stat(d.DataDir); err == nil {
		t.Errorf("%q: the data directory was made", args)
	}
}

func TestBadSettingsStopTheStartBeforeTheStoreIsTouched(t *testing.T) {
	t.Parallel()
	taken := testkit.Serve(t, testkit.Echo).Addr.String()
	missing := filepath.Join(t.TempDir(), "missing")
	for want, args := range map[string][]string{
		"add --token-file":          {"--admin", "0.0.0.0:0"},
		":0 is not loopback":        {"--admin", ":0"},
		"already in use":            {"--admin", taken},
		"the file is empty":         {"--token-file", tempFile(t, "token", "\n")},
		missing:                     {"--admin-cert", missing},
		"no such file":              {"--access-log", missing + "/log"},
		"bad.yaml:3: apps.a.rutes:": {"--config", tempFile(t, "bad.yaml", "apps:\n  a:\n    rutes: []\n")},
	} {
		wantNoStart(t, 1, want, args)
	}
}

func TestAdminOverTLS(t *testing.T) {
	t.Parallel()
	d, ca := newDaemon(t), testkit.NewCA(t)
	certificate := ca.Issue(t, d.IP)
	d.Args = []string{"--admin-cert", certificate.CertFile, "--admin-key", certificate.KeyFile}
	d.start()
	d.Client.Transport.(*http.Transport).TLSClientConfig = &tls.Config{RootCAs: ca.Pool}
	events := followEvents(t, d)
	d.call("PUT", "/apps/a/routes", "", "Origin", d.URL).want(200)
	events.expect(spec.RouteCreated)

	d.URL = strings.Replace(d.URL, "https:", "http:", 1)
	d.call("GET", "/status", "").refused(400, "", "https://")
}

func TestAdminOnAUnixSocket(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "s")
	d := startDaemon(t, "--admin", "unix:"+path)
	d.restart() // over the file that was left behind
	d.call("PUT", "/apps/a/routes", "", "Host", "spliced").want(200)
	d.waitLog("msg=change", "method=PUT", "created=/apps/a/routes/1", fmt.Sprintf("caller=unix:uid:%d:pid:%d", os.Getuid(), os.Getpid()))
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o660 {
		t.Errorf("the socket: %v (%v)", info, err)
	}
	d.signal(syscall.SIGTERM)
	d.wait()
	if _, err := os.Stat(path); err == nil {
		t.Error("the socket's file outlived the daemon")
	}
}

// rawCall sends what no HTTP client would, and closes its side.
func rawCall(t *testing.T, d *daemon, request string) answer {
	t.Helper()
	conn := testkit.Dial(t, d.Admin)
	testkit.Send(t, conn, request)
	_ = conn.CloseWrite() // the daemon may have answered and closed already
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testkit.Must(t, err)
	body, err := io.ReadAll(response.Body)
	testkit.Must(t, err)
	return answer{Status: response.StatusCode, Body: string(body), t: t, call: fmt.Sprintf("%.60q", request)}
}

func TestOversizedAndBrokenRequestsGetJSONErrors(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	const put = "PUT /apps/a/routes HTTP/1.1\r\nHost: localhost\r\n"
	over := strings.Repeat(" ", spec.MaxBody+1)
	d.call("PUT", "/config", over).refused(413, "", "32 MiB")
	rawCall(t, d, fmt.Sprintf("%sTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", put, len(over), over)).refused(413, "", "32 MiB")
	rawCall(t, d, put+"Content-Length: 99999999999\r\n\r\n").refused(413, "", "32 MiB")
	rawCall(t, d, put+"X: "+over[:17<<10]+"x\r\n\r\n").refused(431, "", "16 KiB")
	rawCall(t, d, "\x16\x03\x01\r\n\r\n").refused(400, "", "HTTP")
	// A body that is cut short must not pass for an empty one.
	rawCall(t, d, put+"Content-Length: 900000\r\n\r\n"+over[:300<<10]).want(400)
	rawCall(t, d, put+"Transfer-Encoding: chunked\r\n\r\n").want(400)
	rawCall(t, d, put+"Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n").want(400)
	if apps := fetch[[]string](d, "/apps"); len(apps) != 0 {
		t.Errorf("a refused call made %q", apps)
	}
	rawCall(t, d, put+"\r\n").want(200)
	rawCall(t, d, put+"Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n").want(200)
	d.call("PUT", "/apps/a/routes", over[:1<<20]+"{}", "Expect", "100-continue").want(200)
}

func TestTheAPIComesBackAfterDescriptorsRunOut(t *testing.T) {
	t.Parallel()
	d := newDaemon(t)
	d.Command = []string{"sh", "-c", `ulimit -S -n 40 && ulimit -H -n 64 && exec "$0" "$@"`, binary}
	d.start()
	if limit := scrape(d)["spliced_descriptors_limit"]; limit != 64 {
		t.Errorf("the soft limit is %v, want the hard one", limit)
	}
	d.Client.CloseIdleConnections()
	var idle []net.Conn
	for range 64 {
		idle = append(idle, testkit.Dial(t, d.Admin))
	}
	d.waitLog("the API cannot accept", "too many open files")
	for _, conn := range idle {
		testkit.Must(t, conn.Close())
	}
	d.call("GET", "/healthz", "").want(200)
}
