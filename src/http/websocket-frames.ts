/** A close frame from a server, with the code 1012, "service restart", which invites the client to reconnect. */
export const CLOSE_FRAME: Buffer = Buffer.from([0x88, 2, 0x03, 0xf4]);

const CLOSE_OPCODE = 8;

/** Follows a stream of WebSocket frames (RFC 6455, 5.2) just far enough to know where each ends. */
export class FrameBoundaries {
  /** The sender has closed by itself, and no frame may follow that. */
  sawClose = false;
  /** The bytes of the frame's header, so far. */
  readonly #header = Buffer.alloc(14);
  #headerBytes = 0;
  #payloadLeft = 0;

  get betweenFrames(): boolean {
    return this.#headerBytes === 0 && this.#payloadLeft === 0;
  }

  /** Takes in a chunk and returns how much of it was taken: all, or with `stop` only up to the next boundary. */
  feed(chunk: Buffer, stop = false): number {
    let at = 0;
    while (at < chunk.length && !(stop && this.betweenFrames)) {
      if (this.#payloadLeft > 0) {
        const taken = Math.min(this.#payloadLeft, chunk.length - at);
        this.#payloadLeft -= taken;
        at += taken;
      } else {
        this.#header[this.#headerBytes++] = chunk[at++] as number;
        if (this.#headerBytes >= 2) this.#readHeader();
      }
    }
    return at;
  }

  #readHeader(): void {
    const header = this.#header;
    const second = header[1] as number;
    const length = second & 0x7f;
    const size = 2 + (length === 126 ? 2 : length === 127 ? 8 : 0) + (second & 0x80 ? 4 : 0);
    if (this.#headerBytes < size) return;
    if (length < 126) this.#payloadLeft = length;
    else this.#payloadLeft = length === 126 ? header.readUInt16BE(2) : Number(header.readBigUInt64BE(2));
    this.sawClose ||= ((header[0] as number) & 0x0f) === CLOSE_OPCODE;
    this.#headerBytes = 0;
  }
}
