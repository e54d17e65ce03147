// The model's times as people say them: dates if it has a calendar, and otherwise numbers.

import { dateOf, readDate, timeOf, writtenDate } from "../calendar.js";
import { NUMBERS, snapped, stride, written } from "../numbers.js";
import { duration, horizon, session, start } from "../session.js";

const DAY = 86_400_000;
const FEWEST_WHOLE_DAYS = 10;

const date = (time) => dateOf(session.model.clock, time);
const time = (date) => timeOf(session.model.clock, date);
const days = () => (date(horizon()) - date(start())) / DAY;
const byWholeDays = () => !session.model.dt && days() >= FEWEST_WHOLE_DAYS;

export const isDated = () => !Number.isNaN(days());

/** How far a key moves a time. */
export function timeStride() {
  if (!byWholeDays()) return session.model.dt ?? stride(duration(), 200);
  return (Math.max(1, stride(days(), 200)) * duration()) / days();
}

export const roundTime = (wanted) =>
  byWholeDays() ? time(snapped(date(wanted) / DAY, 1) * DAY) : snapped(wanted, timeStride());

const DATES = {
  read: (text) => time(readDate(text)),
  write: (value) => (Number.isNaN(date(value)) ? written(value) : writtenDate(date(value))),
  advice: "Type a date as year-month-day, such as 2025-03-09, or with a time: 2025-03-09 18:00.",
};

/** For a `numberBox`. */
export const timeForm = () => (isDated() ? DATES : NUMBERS);

export const spokenTime = (value) => (isDated() ? DATES.write(value) : `${session.model.unit} ${written(value)}`);
