// Entry point of the thread that parses a large config file, so that a reload does not stall traffic.
import { parentPort, workerData } from 'node:worker_threads';
import { type FileInput, parseFile } from './parse-file.js';

parentPort?.postMessage(parseFile(workerData as FileInput));
