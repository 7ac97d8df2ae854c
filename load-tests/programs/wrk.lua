-- Arguments: key header, request body size, first distinct key (0 to cycle through 10,000), settle ms,
-- replies after which to exit (0 to run by the clock).
local ffi = require("ffi")
ffi.cdef("int poll(void *fds, unsigned long count, int timeout);")

local KEYS = 10000
local prepared, calls = {}, 0
local head, tail, first, settle

local function exitAfter(most)
  local replies, non2xx = 0, 0
  function response(status)
    replies = replies + 1
    if status > 399 then non2xx = non2xx + 1 end
    if replies < most then return end
    io.write(string.format('\n{"requests":%d,"non2xx":%d}\n', replies, non2xx))
    os.exit(0)
  end
end

function init(args)
  if tonumber(args[5]) > 0 then exitAfter(tonumber(args[5])) end
  local size = tonumber(args[2])
  first, settle = tonumber(args[3]), tonumber(args[4])
  wrk.headers[args[1]] = "user-@"
  if size > 0 then
    wrk.method = "POST"
    wrk.headers["Content-Type"] = "application/json"
    wrk.body = '"' .. string.rep("x", size - 2) .. '"'
  end
  head, tail = wrk.format():match("^(.-)@(.*)$")
  for key = 0, KEYS - 1 do prepared[key] = head .. key .. tail end
end

function request()
  calls = calls + 1
  -- wrk's first call only validates; by the second it has dialled every connection. The wait lets the proxy
  -- accept them all before it is busy, so that none sits in the backlog.
  if calls == 2 and settle > 0 then ffi.C.poll(nil, 0, settle) end
  if first > 0 then return head .. (first + calls) .. tail end
  return prepared[calls % KEYS]
end

function done(summary)
  local errors = summary.errors
  io.write(string.format('\n{"requests":%d,"microseconds":%d,"non2xx":%d,"socketErrors":%d}\n',
    summary.requests, summary.duration, errors.status,
    errors.connect + errors.read + errors.write + errors.timeout))
end
